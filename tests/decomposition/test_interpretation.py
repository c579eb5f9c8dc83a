"""Rotation, the global mean, and the search for unmodelled batches."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from statsmodels.multivariate.factor_rotation import rotate_factors

from benchmarks.combinations import MESH, SPHERE
from nilearn_smfpca import (
    SMFPCA,
    associate_maps,
    associate_scores,
    bootstrap_components,
    load_model,
    region_table,
    save_model,
    score_reliability,
)
from nilearn_smfpca.analysis.confounds import batch_cautions
from nilearn_smfpca.core.rotation import varimax
from nilearn_smfpca.decomposition import fit_of
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.surface import mass_matrix

BUMPS = np.exp(6 * (SPHERE.coords.T - 1))
AREAS = mass_matrix(Mesh(*MESH)).sum(axis=1)


def simulate(n=80, sizes=(3, 2.9, 2.8), seed=0):
    """Three bumps of nearly equal variance, which unrotated components mix."""
    random = np.random.default_rng(seed)
    scores = random.normal(size=(n, 3)) * sizes
    return scores @ BUMPS + 0.2 * random.normal(size=(n, len(AREAS))), scores


def model(count=3, **options):
    return SMFPCA(count, mesh=MESH, **{"fwhm": 15, "outliers": "ignore"} | options)


def best_correlations(found, truth):
    return np.abs(np.corrcoef(found, truth)[: len(found), len(found) :]).max(axis=0)


@pytest.mark.parametrize("count", [2, 5])
def test_varimax_agrees_with_statsmodels(count, rng):
    loadings = rng.normal(size=(count, count)) @ rng.normal(size=(count, 300)) ** 3 / 50
    ours = varimax(loadings, np.full(300, 1 / 300), 1e-12).T @ loadings
    theirs = rotate_factors(loadings.T, "varimax", tol=1e-9, max_tries=5000)[0].T
    assert_allclose(best_correlations(ours, theirs), 1, atol=1e-6)


def test_rotation_separates_the_bumps_and_sorts_them():
    X, scores = simulate()
    plain, turned = model().fit(X), model(rotation="varimax").fit(X)
    assert best_correlations(plain.components_, BUMPS).min() < 0.95
    assert best_correlations(turned.components_, BUMPS).min() > 0.98
    assert best_correlations(turned.scores_.T, scores.T).min() > 0.98
    assert plain.rotation_ is None
    standard = [each.scores_ / each.scores_.std(axis=0) for each in (plain, turned)]
    assert_allclose(standard[0] @ turned.rotation_, standard[1], atol=0.02)
    assert_allclose(turned.rotation_ @ turned.rotation_.T, np.eye(3), atol=1e-12)
    assert np.all(np.diff(turned.explained_variance_) < 0)
    assert_allclose(turned.explained_variance_, turned.scores_.var(axis=0, ddof=1), rtol=0.01)
    assert_allclose(
        np.diag(turned.components_ @ mass_matrix(Mesh(*MESH)) @ turned.components_.T), 1
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shrinkage": "auto"},
        {"adjust": "site", "deflation": "project"},
        {"adjust_global": True},
    ],
)
@pytest.mark.parametrize("has_holes", [False, True])
def test_rotation_changes_no_reconstruction_and_is_saved(options, has_holes, tmp_path):
    X = simulate(40)[0]
    X[:10, :30] = np.nan if has_holes else X[:10, :30]
    cohort = pd.DataFrame({"map": list(X), "site": ["a", "b"] * 20})
    plain = model(**options).fit(cohort)
    save_model(model(rotation="varimax", **options).fit(cohort), tmp_path / "model")
    turned = load_model(tmp_path / "model")
    assert_allclose(turned.transform(cohort), turned.scores_, atol=1e-6)
    assert_allclose(*(m.inverse_transform(m.transform(cohort)) for m in (plain, turned)), atol=1e-9)
    assert_allclose(plain.reconstruct(cohort), turned.reconstruct(cohort), atol=1e-9)
    assert_allclose(plain.impute(cohort), turned.impute(cohort), atol=1e-6)
    assert turned.score(cohort) == pytest.approx(plain.score(cohort))


def test_each_refit_is_rotated_on_its_own():
    X, scores = simulate()
    turned = model(rotation="varimax").fit(X)
    assert bootstrap_components(turned, X, n_resamples=40).stability.min() > 0.95
    again = scores @ BUMPS + 0.2 * np.random.default_rng(1).normal(size=X.shape)
    assert score_reliability(turned, X, again).icc.min() > 0.97
    # All rotations of these three are equally simple, so none may be called stable.
    X = X - scores @ BUMPS + simulate(sizes=3)[1] @ SPHERE.coords.T
    with pytest.warns(UserWarning, match="Unstable components"):
        bootstrap_components(model(rotation="varimax").fit(X), X, n_resamples=40)


def test_a_grid_search_reaches_both_options():
    X, scores = simulate()
    pipeline = make_pipeline(model(), Ridge())
    grid = {"smfpca__rotation": [None, "varimax"], "smfpca__adjust_global": [False, True]}
    results = GridSearchCV(pipeline, grid, cv=2).fit(X, scores[:, 0]).cv_results_["mean_test_score"]
    assert results[0] == pytest.approx(results[1], abs=1e-3)
    assert results[1] > 0.95 > results[3]


def test_adjust_global_is_an_adjustment_for_the_area_weighted_mean():
    X = simulate()[0] + np.random.default_rng(1).normal(5, 3, (80, 1)) * (1 + BUMPS[0])
    cohort = pd.DataFrame({"map": list(X), "mean": X @ AREAS / AREAS.sum(), "y": X[:, 0]})
    ours, by_hand = model(adjust_global=True).fit(X[:60]), model(adjust="mean").fit(cohort[:60])
    assert_allclose(by_hand.subjects_.global_mean, cohort["mean"][:60])
    assert_allclose(ours.transform(X[60:]), by_hand.transform(cohort[60:]), atol=1e-6)
    expected = associate_scores(by_hand, cohort[:60], "y").effect
    for table in (cohort[:60], cohort[["y"]][:60]):
        assert_allclose(associate_scores(ours, table, "y").effect, expected, atol=1e-6)
    effects = [
        associate_maps(m, cohort[60:], "y", n_permutations=9).effect_img for m in (ours, by_hand)
    ]
    assert_allclose(*(img.data.parts["left"] for img in effects), atol=1e-5)


def test_maps_that_are_normalised_already_are_refused():
    X = 5 + simulate()[0]
    with pytest.raises(ValueError, match="same global mean"):
        model(adjust_global=True).fit((X / (X @ AREAS)[:, None]).astype("f4"))


def test_missing_regions_do_not_bias_the_global_mean():
    random, z = np.random.default_rng(0), SPHERE.coords[:, 2]
    X = (2.5 + z) * random.normal(1, 0.1, (60, 1)) + 0.02 * random.normal(size=(60, len(z)))
    truth, holed = X @ AREAS / AREAS.sum(), X.copy()
    holed[np.ix_(truth > np.median(truth), z > 0.3)] = np.nan
    assert np.abs(np.nanmean(holed, axis=1) - truth).max() > 0.3
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert_allclose(model(1).fit(holed).subjects_.global_mean, truth, atol=0.02)
    complete = model(1, adjust_global=True).fit(X)
    assert_allclose(complete.reconstruct(holed) @ AREAS / AREAS.sum(), truth, atol=0.02)


def test_report_names_the_global_mean_a_batch_and_a_column():
    X = simulate(120, (1, 1, 1))[0]
    random, batch = np.random.default_rng(1), np.repeat([0, 1, 0, 1], 30)
    X += 3 * random.normal(size=(120, 1)) + np.outer(batch, 4 * SPHERE.coords[:, 0])
    table = pd.DataFrame(
        {"scanner": batch, "iq": random.normal(size=120)}, [f"s{i}" for i in range(120)]
    )
    cohort = table.assign(map=list(X)).sample(frac=1, random_state=0)
    page = model(2).fit(cohort).generate_report(cohort=cohort).get_standalone()
    assert "PC1 is essentially each map&#39;s global mean" in page
    assert "PC2 follows the order of the IDs" in page
    assert "PC2 relates strongly to &#39;scanner&#39;" in page
    assert "&#39;iq&#39;" not in page
    clean = model(2, adjust="scanner", adjust_global=True).fit(cohort)
    assert "Cautions" not in clean.generate_report(cohort=cohort).get_standalone()


@pytest.mark.parametrize(("size", "groups"), [(1, None), (2, None), (4, "family")])
def test_clean_cohorts_seldom_draw_a_caution(size, groups):
    family, count = np.arange(160) // size, 0
    cohort = pd.DataFrame(
        {"map": list(simulate(160)[0]), "family": family}, [f"s{i}" for i in range(160)]
    )
    fit = fit_of(model().fit(cohort, groups=groups))
    for random in map(np.random.default_rng, range(100)):
        fit.scores[:] = random.normal(size=(160, 3))[family] + 0.5 * random.normal(size=(160, 3))
        table = pd.DataFrame(random.normal(size=(160, 4))[family]).add_prefix("x")
        count += any(batch_cautions(fit, table.assign(family=family, sex=table.x0 > 0), []))
    assert count <= 5


def test_regions_have_peaks_and_a_large_one_does_not_win_by_its_size():
    fitted = model(1).fit(simulate(sizes=(3, 0, 0))[0] + simulate(sizes=(3, 0, 0))[1][:, :1])
    regions = region_table(fitted, SPHERE.coords[:, 0] > 0.9, labels=["large", "small"])
    assert regions.region.tolist() == ["large", "small"]
    peak = MESH[0][fitted.components_[0].argmax()]
    assert_allclose(regions[["peak_x", "peak_y", "peak_z"]].iloc[1], peak)
    page = fitted.generate_report(regions=regions).get_standalone()
    assert page.index("<td>small") < page.index("<td>large")
