import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.exceptions import ConvergenceWarning

from nilearn_smfpca import SMFPCA, RSFCMapper, datasets
from tests import dense
from tests.dense import assert_same_up_to_sign


@pytest.mark.parametrize("deflation", ["subtract", "project"])
def test_equals_the_dense_solution(small, deflation):
    model = SMFPCA(mesh=small.mesh, alpha=[1, 5, 0.3], deflation=deflation).fit(small.X)
    components, scores = dense.smfpca(small.X, small.mesh, [1, 5, 0.3], deflation == "project")
    assert_same_up_to_sign(model.components_, components, 1e-9)
    assert_same_up_to_sign(model.transform(small.X).T, scores.T, 1e-7)
    assert_allclose(model.explained_variance_, np.diag(np.linalg.qr(scores)[1]) ** 2 / 29)
    assert_array_equal(model.components_.argmax(axis=1), np.abs(model.components_).argmax(axis=1))


@pytest.mark.parametrize(("n_samples", "alpha"), [(6, 1), (60, 0.01), (400, 0.01), (400, 3)])
def test_pure_noise_with_its_close_eigenvalues(small, rng, n_samples, alpha):
    X = rng.normal(size=(n_samples, 162))
    model = SMFPCA(4, mesh=small.mesh, alpha=alpha).fit(X)
    assert_same_up_to_sign(model.components_, dense.smfpca(X, small.mesh, [alpha] * 4)[0], 1e-7)


def test_a_weak_smooth_component_is_found_behind_many_strong_rough_ones(small, rng):
    modes = np.linalg.eigh(dense.penalty(*small.mesh))[1].T
    scores = np.linalg.qr(np.c_[np.ones(120), rng.normal(size=(120, 61))])[0][:, 1:]
    X = scores[:, :60] * np.linspace(20, 30, 60) @ modes[-60:] + np.outer(scores[:, 60], modes[2])
    model = SMFPCA(1, mesh=small.mesh, alpha=1e4).fit(X)
    assert abs(np.corrcoef(model.components_[0], modes[2])[0, 1]) > 0.999999


def test_alpha_zero_is_pca(small):
    model, pca = SMFPCA(mesh=small.mesh, alpha=0).fit(small.X), PCA(3).fit(small.X)
    rebuilt = pca.inverse_transform(pca.transform(small.X))
    assert_allclose(model.inverse_transform(model.transform(small.X)), rebuilt, atol=1e-8)
    assert model.score(small.X) == pytest.approx(-np.mean((rebuilt - small.X) ** 2))
    assert SMFPCA(29, mesh=small.mesh, alpha=0).fit(small.X).explained_variance_ratio_.sum() == (
        pytest.approx(1)
    )


def test_enormous_alpha_gives_a_constant(small):
    component = SMFPCA(1, mesh=small.mesh, alpha=1e40).fit(small.X).components_
    assert_allclose(component, dense.matrices(*small.mesh)[0].sum() ** -0.5, rtol=1e-5)


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
def test_invariances(small, rng, selection):
    (coords, faces), order = small.mesh, rng.permutation(162)

    def fit(mesh, X):
        return SMFPCA(mesh=mesh, selection=selection).fit(X)

    model = fit(small.mesh, small.X)
    moved = fit((Rotation.from_rotvec([1, 2, 3]).apply(coords) + 50, faces), small.X)
    assert_allclose(moved.components_, model.components_, atol=1e-9)
    renumbered = fit((coords[order], np.argsort(order)[faces[::-1, ::-1]]), small.X[:, order])
    assert_allclose(renumbered.components_, model.components_[:, order], atol=1e-9)
    for scale, shift in [(1e-12, 0), (1e12, 0), (1, 1e7)]:
        scaled = fit(small.mesh, small.X * scale + shift)
        assert_allclose(scaled.components_, model.components_, atol=1e-8)
        assert_allclose(scaled.scores_ / scale, model.scores_, atol=1e-6)
    metres = fit((coords / 1000, faces), small.X)
    assert_allclose(metres.components_ / 1000, model.components_, atol=1e-9)
    assert_allclose(metres.fwhm_ * 1000, model.fwhm_)
    assert_array_equal(fit(small.mesh, small.X).components_, model.components_)


def smoothed_spike(mesh, n_vertices, vertex, fwhm):
    """A rank-one cohort's component is its map, smoothed. The ripple keeps vertices varying."""
    spike = (np.arange(n_vertices) == vertex) + 1e-12
    return SMFPCA(1, mesh=mesh, fwhm=fwhm).fit(np.outer([-1, 1, 2], spike)).components_[0]


@pytest.mark.parametrize("fwhm", [8, 14])
def test_a_smoothed_spike_has_the_stated_width(fwhm):
    profile = smoothed_spike(dense.sheet(91, 91), 91**2, 91**2 // 2, fwhm).reshape(91, 91)[45, 45:]
    half_width = np.interp(-0.5, -profile[:fwhm] / profile[0], np.arange(fwhm))
    assert 2 * half_width == pytest.approx(fwhm, rel=0.04)


def test_nothing_leaks_across_a_sulcus_or_between_hemispheres():
    coords, faces = dense.sheet(81, 9)
    x = coords[:, 0] - 40
    folded = np.c_[np.abs(x), coords[:, 1], 0.1 * np.sign(x)]
    mesh = {"left": (folded, faces), "right": (folded + 0.01, faces)}
    left, right = smoothed_spike(mesh, 2 * 729, 10 * 9 + 4, fwhm=5).reshape(2, 81, 9)
    assert left[11, 4] > 0.5 * left.max()
    assert np.abs(left[60:]).max() < 1e-6 * left.max()
    assert np.abs(right).max() < 1e-9 * left.max()


def test_projection_gives_uncorrelated_scores_where_subtraction_repeats_itself(small):
    X = np.outer(np.arange(30), small.components[2]) + 0.01 * small.X
    with pytest.warns(UserWarning, match="nearly coincide.*'project'"):
        SMFPCA(2, mesh=small.mesh, fwhm=20).fit(X)
    scores = SMFPCA(2, mesh=small.mesh, fwhm=20, deflation="project").fit_transform(X)
    assert abs(np.corrcoef(scores.T)[0, 1]) < 1e-8


def test_a_fraction_stops_at_the_first_count_that_reaches_it(small):
    cumulative = SMFPCA(mesh=small.mesh).fit(small.X).explained_variance_ratio_.cumsum()
    for fraction, count in [(cumulative[1] - 1e-3, 2), (cumulative[1] + 1e-3, 3)]:
        assert SMFPCA(fraction, mesh=small.mesh).fit(small.X).components_.shape == (count, 162)


def test_a_fraction_out_of_reach_warns(small, rng):
    with pytest.warns(UserWarning, match="cannot be reached"):
        model = SMFPCA(0.99, mesh=small.mesh, fwhm=20, deflation="project").fit(
            rng.normal(size=(30, 162))
        )
    assert model.n_components_ < 29


def test_warns_without_convergence(small, rng):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        SMFPCA(1, mesh=small.mesh, alpha=0.1, max_iter=2).fit(rng.normal(size=(60, 162)))


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
def test_warns_at_the_edge_of_alphas(small, selection):
    with pytest.warns(UserWarning, match="edge of alphas .the largest"):
        SMFPCA(1, mesh=small.mesh, alphas=[1e-5, 0, 1e-6], selection=selection).fit(small.X)


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
@pytest.mark.filterwarnings("ignore:.*flagged as outliers")
def test_the_search_widens_to_negligible_and_to_total_smoothing(small, rng, selection):
    model = SMFPCA(1, mesh=small.mesh, selection=selection)
    assert model.fit(np.outer(np.arange(30), small.signals[0])).fwhm_[0] < 1
    assert model.fit(rng.normal(size=(30, 1)) + rng.normal(size=(30, 162))).fwhm_[0] > 25


def test_degenerate_triangles_are_dropped_and_lone_vertices_kept(small, rng):
    coords, faces = small.mesh
    mesh = (
        np.vstack([coords, coords[faces[0, :2]].mean(axis=0)]),
        np.vstack([faces, [*faces[0, :2], 162]]),
    )
    X = np.c_[small.X, rng.normal(size=30)]
    with pytest.warns(UserWarning, match="1 triangles of zero area"):
        model = SMFPCA(1, mesh=mesh, alpha=100).fit(X)
    scores = model.scores_[:, 0]
    assert model.components_[0, -1] == pytest.approx(scores @ X[:, -1] / (scores @ scores))


def test_verbose_prints_each_component(small, capsys):
    SMFPCA(mesh=small.mesh, alpha=1).fit(small.X)
    assert not capsys.readouterr().out
    SMFPCA(mesh=small.mesh, alpha=1, verbose=1).fit(small.X)
    assert "component 3" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"alpha": -1}, "alpha must be finite and non-negative"),
        ({"fwhm": np.nan}, "fwhm must be finite"),
        ({"alphas": []}, "alphas must be"),
        ({"alpha": 1, "fwhm": 1}, "not both"),
        ({"alpha": [1, 2]}, "2 values but n_components is 3"),
        ({"mesh": None}, "No mesh"),
        ({"mesh": "fsaverage5"}, "162 columns but the mesh has 20484 vertices"),
        ({"mesh": (np.eye(3), [[1, 2, 3]])}, "out of range.*subtract 1"),
        ({"mask": np.zeros(162, bool)}, "mask is empty"),
        ({"mask": np.ones(5, bool)}, "5 vertices but the mesh has 162"),
        ({"cv": 31}, "at least 31 samples"),
        ({"n_components": 30}, "rank of the centred data, which is 29"),
        ({"n_components": 1.0}, "positive integer, or a fraction"),
        ({"selection": "aic"}, "'kfold', 'gcv'"),
        ({"max_iter": 0}, "max_iter must be a positive integer"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_parameters(small, options, message):
    with pytest.raises(ValueError, match=message):
        SMFPCA(**{"mesh": small.mesh, **options}).fit(small.X)


def test_bad_data(small):
    model = SMFPCA(4, mesh=small.mesh)
    for dtype in (np.float32, np.float64):
        with pytest.raises(ValueError, match="rank of the centred data, which is 3"):
            model.fit((small.signals + 50).astype(dtype))
    with pytest.raises(ValueError, match="same for all samples"):
        model.fit(np.ones((9, 162)))
    model.set_params(n_components=2).fit(small.X)
    small.X[4, 7] = np.inf
    for method in (model.transform, model.fit):
        with pytest.raises(ValueError, match="Subject 4 has infinite.*column 7"):
            method(small.X)


def test_the_simulated_cohort_is_recovered():
    cohort = datasets.make_resting_state(n_subjects=16)
    model = SMFPCA(fwhm=15).fit(RSFCMapper(cohort.seed).fit_transform(cohort.imgs))
    assert np.abs(np.diag(np.corrcoef(model.components_, cohort.components), 3)).min() > 0.95
    assert np.abs(np.diag(np.corrcoef(model.scores_.T, cohort.scores.T), 3)).min() > 0.95
    assert_array_equal(dense.flat(model.mask_img_), dense.flat(cohort.mask))


@pytest.mark.parametrize(
    "options", [{}, {"deflation": "project"}, {"alphas": [0, 1, 1.5, 40, 900]}]
)
@pytest.mark.filterwarnings("ignore:.*at the edge of alphas")
@pytest.mark.parametrize("large", [0, 10**9])
def test_trials_by_gram_matrices_and_by_iteration_agree(small, monkeypatch, options, large):
    monkeypatch.setattr("nilearn_smfpca.core.solving.gram_trials._LARGE", large)
    small.X[:, :3] = 0
    exact = SMFPCA(5, mesh=small.mesh, **options).fit(small.X)
    monkeypatch.setattr("nilearn_smfpca.core.solving.solver.grams_pay", lambda *counts: False)
    iterated = clone(exact).fit(small.X)
    assert_array_equal(iterated.alpha_, exact.alpha_)
    assert_allclose(iterated.components_, exact.components_, atol=1e-7)
    for ours, theirs in zip(iterated.selection_curves_, exact.selection_curves_, strict=True):
        assert_allclose(ours.criterion, theirs.criterion, rtol=1e-4)


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_a_dominant_component_does_not_drown_the_later_searches(small, rng, monkeypatch, size):
    monkeypatch.setattr("nilearn_smfpca.core.solving.gram_trials._LARGE", 0)
    X = small.X + size * small.X.std() * rng.normal(size=(len(small.X), 1))
    model = SMFPCA(3, mesh=small.mesh, outliers="ignore").fit(X)
    monkeypatch.setattr("nilearn_smfpca.core.solving.solver.grams_pay", lambda *counts: False)
    iterated = clone(model).fit(X)
    assert_array_equal(model.alpha_, iterated.alpha_)
    for ours, theirs in zip(model.selection_curves_, iterated.selection_curves_, strict=True):
        assert_allclose(ours.criterion, theirs.criterion, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_single_precision_does_not_limit_the_unit_of_the_maps(small, monkeypatch, unit):
    monkeypatch.setattr("nilearn_smfpca.core.solving.gram_trials._LARGE", 0)
    holed = np.where(small.mesh[0][:, 0] > np.quantile(small.mesh[0][:, 0], 0.9), np.nan, small.X)
    plain, scaled = (SMFPCA("auto", mesh=small.mesh).fit(each * small.X) for each in (1, unit))
    assert_array_equal(scaled.alpha_, plain.alpha_)
    assert_allclose(scaled.reproducibility_, plain.reproducibility_, atol=1e-3)
    assert_allclose(scaled.impute(unit * holed) / unit, plain.impute(holed), atol=1e-4)


@pytest.mark.parametrize("size", [1, 0.02])  # plainly seen, and hidden in the noise
def test_walking_downhill_finds_the_widths_of_the_whole_scan(monkeypatch, size):
    data = datasets.make_brainstem(score_sd=size * np.array([40, 20, 10]), noise=0.1)
    scanned = SMFPCA(2, mesh=data.mesh, outliers="ignore").fit(data.X)
    monkeypatch.setattr("nilearn_smfpca.core.solving.solver._MANY_POINTS", 0)
    walked = clone(scanned).fit(data.X)
    assert_array_equal(walked.alpha_, scanned.alpha_)
    n_tried = [len(each.selection_curves_[1].alphas) for each in (walked, scanned)]
    assert (n_tried[0] < n_tried[1]) == (size == 1)
