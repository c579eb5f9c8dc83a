"""Missing values, off-vertex points, and points of each subject's own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from benchmarks.measures import principal_angle
from nilearn_smfpca import SMFPCA, PointSamples, cache_info, clear_cache, datasets
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.fem.mesh import Mesh
from tests import dense
from tests.dense import assert_same_up_to_sign, flat


def holed(X, rng, most=0.7):
    return np.where(rng.random(X.shape) < np.linspace(0, most, len(X))[:, None], np.nan, X)


def random_basis(mesh, count, rng):
    """Interpolation weights of random points on the surface."""
    basis = np.zeros((count, len(mesh[0])))
    basis[np.arange(count)[:, None], rng.choice(mesh[1], count)] = rng.dirichlet([1, 1, 1], count)
    return basis


def as_points(X, mesh, count, rng):
    bases = [random_basis(mesh, count, rng) for _ in X]
    return [PointSamples(b @ mesh[0], b @ x) for b, x in zip(bases, X, strict=True)], bases


@pytest.mark.parametrize("form", ["nan", "points"])
def test_matches_a_dense_minimiser(small, rng, form):
    if form == "nan":
        X = holed(small.X, rng)
        bases = [np.eye(162)[~np.isnan(row)] for row in X]
    else:
        X, bases = as_points(small.X, small.mesh, 50, rng)
    model = SMFPCA(2, mesh=small.mesh, alpha=2).fit(X)
    values = [basis @ (x - model.mean_) for basis, x in zip(bases, small.X, strict=True)]
    mass = dense.matrices(*small.mesh)[0]
    for k in range(2):
        u, f = dense.alternate(values, bases, 2 * dense.penalty(*small.mesh), small.scores[:, k])
        norm = np.sqrt(f @ mass @ f)
        assert_same_up_to_sign(model.components_[k], f / norm, 1e-8)
        assert_same_up_to_sign(model.transform(X)[:, k], u * norm, 1e-6)
        values = [x - score * basis @ f for x, score, basis in zip(values, u, bases, strict=True)]

    assert model.score(X) == pytest.approx(-np.mean(np.concatenate(values) ** 2))


def test_the_objective_never_rises(small, rng):
    X, rough = holed(rng.normal(size=(30, 162)), rng), dense.penalty(*small.mesh)
    objectives = []
    for count in range(1, 15):
        with pytest.warns(ConvergenceWarning):
            model = SMFPCA(1, mesh=small.mesh, alpha=1, max_iter=count).fit(X)
        u, f = model.scores_[:, 0], model.components_[0]
        objectives.append(
            np.nansum((X - model.mean_ - np.outer(u, f)) ** 2) + u @ u * f @ rough @ f
        )
    assert np.all(np.diff(objectives) <= 1e-10)
    assert objectives[-1] < objectives[0] - 1e-3


@pytest.mark.parametrize("options", [{}, {"selection": "gcv"}, {"deflation": "project"}])
def test_with_nothing_missing_every_path_equals_the_complete_one(small, monkeypatch, options):
    expected = SMFPCA(mesh=small.mesh, **options).fit(small.X)
    points = [PointSamples(small.mesh[0], row) for row in small.X]
    fits = [
        SMFPCA(mesh=small.mesh, locations=small.mesh[0][::-1], **options).fit(small.X[:, ::-1]),
        SMFPCA(mesh=small.mesh, **options).fit(points),
    ]
    monkeypatch.setattr(Dataset, "is_complete", False)
    for model in [*fits, SMFPCA(mesh=small.mesh, **options).fit(small.X)]:
        for name in ("alpha_", "components_", "mean_", "scores_", "explained_variance_ratio_"):
            assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-7)
    assert_allclose(expected.transform(points), expected.scores_, atol=1e-8)


@pytest.fixture
def two_components():
    data = datasets.make_brainstem(n_samples=60, score_sd=(30, 15))
    data.mesh = tuple(data.mesh.parts["left"])
    return data


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
def test_scores_with_up_to_85_percent_missing(two_components, rng, selection):
    data = two_components
    X = holed(data.X, rng, 0.85)
    model = SMFPCA(2, mesh=data.mesh, selection=selection).fit(X)
    truth = data.scores - data.scores.mean(axis=0)
    # A sample's own components are a rotation of the population's.
    left, values, _ = np.linalg.svd(truth, full_matrices=False)
    errors = np.linalg.norm(np.abs(model.scores_) - np.abs(left * values), axis=0) / values
    assert errors.max() < 0.1
    filled = model.inverse_transform(model.transform(X))
    assert np.std((filled - data.signals)[np.isnan(X)]) < 0.15 * data.signals.std()
    assert 0.9 < model.explained_variance_ratio_.sum() <= 1


@pytest.mark.parametrize("options", [{}, {"selection": "gcv"}, {"deflation": "project"}])
def test_120_points_of_each_subjects_own(two_components, rng, options):
    data, mean = two_components, two_components.mesh[0][:, 2] / 10 + 5
    points = as_points(data.signals + mean, data.mesh, 120, rng)[0]
    points = [PointSamples(p.points, p.values + rng.normal(0, 0.1, 120)) for p in points]
    model = SMFPCA(2, mesh=data.mesh, **options).fit(points)
    assert principal_angle(model.components_, data.components) < 12
    assert np.abs(model.mean_ - mean - data.signals.mean(axis=0)).mean() < 0.1
    assert_allclose(model.transform(points), model.scores_, atol=1e-7)
    assert 0.8 < model.explained_variance_ratio_.sum() <= 1


def test_point_samples_under_grid_search(small, rng):
    points = as_points(small.X, small.mesh, 40, rng)[0]
    search = GridSearchCV(SMFPCA(1, mesh=small.mesh), {"fwhm": [6, 100]}, cv=2).fit(points)
    assert search.best_params_ == {"fwhm": 6}


@pytest.mark.parametrize("seed", range(5))
def test_ratios_never_sum_above_one(small, seed):
    X = holed(small.signals, np.random.default_rng(seed), 0.9)
    assert 0.8 < SMFPCA(mesh=small.mesh, fwhm=3).fit(X).explained_variance_ratio_.sum() <= 1


@pytest.mark.parametrize("offset", [1, 1.001])
def test_the_total_variance_is_of_the_whole_surface_when_few_points_sample_it(small, offset):
    whole = SMFPCA(1, mesh=small.mesh, fwhm=4).fit(small.X)
    some = SMFPCA(1, mesh=small.mesh, fwhm=4, locations=offset * small.mesh[0][:42]).fit(
        small.X[:, :42]
    )
    assert_allclose(some.explained_variance_ratio_, whole.explained_variance_ratio_, rtol=0.2)


def test_nan_first_seen_at_transform(small, rng):
    model, X = SMFPCA(1, mesh=small.mesh, alpha=2).fit(small.X), holed(small.X, rng)
    f = model.components_[0]
    norms = ~np.isnan(X) @ f**2 + 2 * f @ dense.penalty(*small.mesh) @ f
    assert_allclose(model.transform(X)[:, 0], np.nan_to_num(X - model.mean_) @ f / norms)
    assert_array_equal(model.transform(np.ma.masked_invalid(X)), model.transform(X))


def test_an_explicit_mask_has_unobserved_vertices_interpolated(small):
    X = small.X.copy()
    X[:, 50] = np.nan
    assert not SMFPCA(mesh=small.mesh).fit(X).components_[:, 50].any()
    model = SMFPCA(mesh=small.mesh, mask=np.ones(162, bool)).fit(X)
    whole = SMFPCA(mesh=small.mesh).fit(small.X)
    assert_allclose(model.components_[:, 50], whole.components_[:, 50], atol=0.006)
    assert model.mean_[50] == pytest.approx(whole.mean_[50], abs=0.1)


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
def test_a_fine_mesh_is_fitted_on_a_coarse_one(small, rng, selection):
    fine = Mesh.checked(*small.mesh).subdivide()
    data = datasets.make_maps((fine.coords, fine.faces), score_sd=(12, 6))
    model = SMFPCA(2, mesh=small.mesh, locations=fine.coords, selection=selection)
    for X in (data.X + 7, holed(data.X + 7, rng)):
        assert principal_angle(model.fit(X).evaluate(fine.coords), data.components) < 12
        assert_allclose(model.mean_, 7 + data.signals.mean(axis=0)[:162], atol=0.1)
        assert 0.7 < model.explained_variance_ratio_.sum() <= 1


def test_locations_by_hemisphere_stay_on_it(brain):
    overlapping = dict.fromkeys(("left", "right"), brain.mesh.parts["left"])
    locations = {side: part.coordinates for side, part in overlapping.items()}
    model = SMFPCA(mesh=overlapping, locations=locations, mask=brain.cortex, alpha=1).fit(
        brain.imgs
    )
    assert_allclose(
        model.components_, SMFPCA(mesh=overlapping, alpha=1).fit(brain.X).components_, atol=1e-9
    )


def test_evaluate_interpolates_linearly(small, rng):
    model, basis = SMFPCA(mesh=small.mesh).fit(small.X), random_basis(small.mesh, 20, rng)
    assert_allclose(model.evaluate(basis @ small.mesh[0]), model.components_ @ basis.T, atol=1e-9)


def test_far_points(small):
    locations = small.mesh[0].copy()
    locations[:3] *= 3
    with pytest.raises(
        ValueError, match=r"3 of the 162 locations are far.*up to 2\d.*max_distance"
    ):
        SMFPCA(mesh=small.mesh, locations=locations).fit(small.X)
    model = SMFPCA(mesh=small.mesh, locations=locations, max_distance=40).fit(small.X)
    assert principal_angle(model.components_, small.components) < 15


def test_a_subject_without_observations(small, rng):
    model = SMFPCA(mesh=small.mesh).fit(small.X)
    points = as_points(small.X, small.mesh, 20, rng)[0]
    points[4], small.X[4] = PointSamples([], []), np.nan
    for method in (model.transform, model.fit):
        for X in (small.X, points):
            with pytest.raises(ValueError, match="Subject 4 .*no observation"):
                method(X)


def test_a_piece_without_observations(brain, rng):
    X = np.where(np.arange(324) < 162, brain.X, np.nan)
    points = as_points(brain.X[:, :162], tuple(brain.mesh.parts["left"]), 60, rng)[0]
    for data, mask in [(X, None), (X, brain.cortex), (points, None)]:
        with pytest.warns(UserWarning, match="piece of the mesh.*right hemisphere"):
            model = SMFPCA(1, mesh=brain.mesh, mask=mask).fit(data)
        assert not flat(model.mask_img_)[162:].any()
        assert np.isfinite(model.components_).all()


@pytest.mark.parametrize("selection", ["kfold", "gcv"])
@pytest.mark.filterwarnings("ignore:.*flagged as outliers")
def test_a_piece_that_only_one_fold_observes(brain, selection):
    brain.X[2:, 162:] = np.nan
    model = SMFPCA(1, mesh=brain.mesh, selection=selection).fit(brain.X)
    assert abs(np.corrcoef(model.scores_[:, 0], brain.y)[0, 1]) > 0.9


@pytest.mark.parametrize("position", [0, 1])
def test_a_mixture_of_forms_is_refused_at_transform_too(small, position):
    subjects = [PointSamples(small.mesh[0], small.X[0])]
    subjects.insert(position, small.X[1])
    with pytest.raises(TypeError, match=f"Subject {position} is a ndarray, but others are Point"):
        SMFPCA(mesh=small.mesh, alpha=1).fit(small.X).transform(subjects)


def test_bad_points(small):
    with pytest.raises(ValueError, match="one value per point"):
        PointSamples(np.zeros((3, 3)), [1, 2])
    with pytest.raises(ValueError, match="162 columns but there are 5 locations"):
        SMFPCA(mesh=small.mesh, locations=small.mesh[0][:5]).fit(small.X)
    with pytest.raises(TypeError, match="Subject 1 is a ndarray"):
        SMFPCA(mesh=small.mesh).fit([PointSamples(small.mesh[0], small.X[0]), small.X[1]])


def test_a_search_on_few_points_equals_that_on_the_mesh(rng, monkeypatch):
    coords, faces = mesh = dense.sheet(50, 40)
    patterns = np.array([np.cos(coords[:, 0] / 12), np.sin(coords[:, 1] / 9)])
    X = []
    for scores in rng.normal(size=(24, 2)) * [3, 1]:
        corners = rng.choice(faces, 10)
        values = (scores @ patterns)[corners].mean(axis=1) + 0.2 * rng.normal(size=10)
        X.append(PointSamples(coords[corners].mean(axis=1), values))
    clear_cache()
    condensed = SMFPCA(2, mesh=mesh, outliers="ignore").fit(X)
    assert cache_info().factorizations <= 4  # one for the search, then the mean and two components
    monkeypatch.setattr("nilearn_smfpca.fem.shortcuts._MOST_PIECES", 0)
    plain = SMFPCA(2, mesh=mesh, outliers="ignore").fit(X)
    assert cache_info().factorizations > 6
    assert_allclose(condensed.components_, plain.components_, atol=1e-6)
    for ours, theirs in zip(condensed.selection_curves_, plain.selection_curves_, strict=True):
        assert_allclose(ours.criterion, theirs.criterion, rtol=1e-4)
