import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import subspace_angles
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from nilearn_smfpca import SMFPCA, PointSamples, bootstrap_components, load_model, save_model
from nilearn_smfpca.core.shrinkage import Hemispheres
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.shapes import icosphere

BALL = icosphere(2)
LEFT = BALL.coords * [1, 2, 1.5] + 0.3 * BALL.coords[:, [1]] ** 2
MESH = {
    "left": (LEFT - [3, 0, 0], BALL.faces),
    "right": (LEFT * [-1, 1, 1] + [3, 0, 0], BALL.faces),
}
N = len(LEFT)


def symmetric_cohort(rng, n=20):
    """Rough patterns, which only the other side can help with."""
    patterns = np.tile(rng.normal(size=(2, N)), 2)
    return rng.normal(size=(n, 2)) * [0.6, 0.4] @ patterns + rng.normal(size=(n, 2 * N)), patterns


def fitted(X, count=2, **options):
    options = {"mesh": MESH, "shrinkage": "auto", "outliers": "ignore"} | options
    return SMFPCA(count, **options).fit(X)


def test_twins_are_found_in_any_numbering_and_only_between_mirror_images(rng):
    left, order = Mesh.checked(*MESH["left"]), rng.permutation(N)
    right = Mesh.checked(MESH["right"][0][order], np.argsort(order)[BALL.faces])
    values, everywhere = rng.normal(size=N), np.ones(2 * N, bool)
    mirrored = np.r_[values, np.zeros(N)] @ Hemispheres.of([left, right], everywhere).mirror
    assert_allclose(mirrored, np.r_[np.zeros(N), values[order]])
    other = Mesh.checked(LEFT[:, ::-1] * [2, 0.5, 1], BALL.faces)
    assert Hemispheres.of([left, other], everywhere).mirror is None


@pytest.mark.parametrize("case", ["plain", "holes", "mask", "project"])
def test_symmetric_patterns_are_found_better_and_scored_as_the_real_subjects(rng, case):
    X, patterns = symmetric_cohort(rng)
    options, inside = {}, np.ones(2 * N, bool)
    if case == "holes":
        X[rng.random(X.shape) < 0.1] = np.nan
    elif case == "mask":
        options["mask"] = inside = np.r_[LEFT[:, 2] < 1.2, LEFT[:, 2] > -1.2]
    elif case == "project":
        options["deflation"] = "project"
    shrunk, plain = fitted(X, **options), fitted(X, shrinkage=None, **options)
    ours, theirs = (
        subspace_angles(m.components_[:, inside].T, patterns[:, inside].T).mean()
        for m in (shrunk, plain)
    )
    assert shrunk.shrinkage_.mirror > 0
    assert ours < 0.9 * theirs
    assert_allclose(shrunk.transform(X), shrunk.scores_, atol=1e-5)
    assert_allclose(shrunk.explained_variance_[0], shrunk.scores_[:, 0].var(ddof=1), rtol=1e-2)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_the_unit_of_the_maps_does_not_matter(rng, unit):
    X, _ = symmetric_cohort(rng)
    model, scaled = fitted(X), fitted(X * unit)
    assert scaled.shrinkage_ == model.shrinkage_
    assert_allclose(scaled.components_, model.components_, atol=1e-9)


def test_a_one_sided_pattern_stays_there(rng):
    X, _ = symmetric_cohort(rng)
    X[:, :N] += 1.5 * rng.normal(size=(len(X), 1)) * rng.normal(size=N)
    model = fitted(X, 4)
    assert model.shrinkage_.mirror > 0
    assert np.sum(model.components_[0, :N] ** 2) > 0.9 * np.sum(model.components_[0] ** 2)


def test_no_shrinkage_can_be_chosen_and_is_the_papers_fit(rng):
    X = rng.normal(size=(40, 2)) * [2, 1] @ rng.normal(size=(2, 2 * N)) + 0.1 * rng.normal(
        size=(40, 2 * N)
    )
    model = fitted(X)
    assert model.shrinkage_ == {"mirror": 0, "stationary": 0}
    assert_allclose(model.components_, fitted(X, shrinkage=None).components_)
    assert fitted(X[:, :N], mesh={"left": MESH["left"]}).shrinkage_.mirror == 0


@pytest.mark.filterwarnings("ignore:No component replicates")
def test_the_prior_is_no_evidence(rng):
    X = symmetric_cohort(rng, 30)[0]
    assert_allclose(
        fitted(X, "auto").reproducibility_, fitted(X, "auto", shrinkage=None).reproducibility_
    )
    shrunk, plain = fitted(X, fwhm=0.2), fitted(X, fwhm=0.2, shrinkage=None)
    with pytest.warns(UserWarning, match="Unstable"):
        ours, theirs = (bootstrap_components(each, X, n_resamples=50) for each in (shrunk, plain))
    assert np.all(ours.stability <= theirs.stability + 0.01)
    assert ours.standard_error.mean() > theirs.standard_error.mean()


def test_with_sites_groups_a_search_saving_and_the_report(rng, tmp_path):
    X = symmetric_cohort(rng, 24)[0]
    table = pd.DataFrame({"map": list(X), "site": list("ab") * 12, "family": np.arange(24) // 2})
    model = SMFPCA(2, mesh=MESH, adjust="site", shrinkage="auto").fit(table, groups="family")
    save_model(model, tmp_path)
    loaded = load_model(tmp_path)
    assert loaded.shrinkage_.mirror == model.shrinkage_.mirror > 0
    assert_allclose(loaded.transform(table), model.scores_, atol=1e-6)
    assert "symmetry is partly assumed" in loaded.generate_report().get_standalone()
    pipeline = make_pipeline(SMFPCA(2, mesh=MESH, fwhm=0.2, outliers="ignore"))
    search = GridSearchCV(pipeline, {"smfpca__shrinkage": [None, "auto"]}, cv=3).fit(X)
    assert search.best_params_ == {"smfpca__shrinkage": "auto"}
    with pytest.raises(ValueError, match="shrinkage needs maps on the mesh's vertices"):
        fitted([PointSamples(MESH["left"][0][i : i + 50], X[i, :50]) for i in range(24)])
