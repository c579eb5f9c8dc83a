"""Covariates, codes for missing values, and cohort tables in scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline

from nilearn_smfpca import SMFPCA, PointSamples, RSFCMapper

SITE = np.arange(30) % 3


def table(maps, rng=None):
    age = np.random.default_rng(1).uniform(20, 80, 30)
    columns = {"map": list(maps), "site": np.array(list("abc"))[SITE], "age": age}
    return pd.DataFrame(columns).rename("s{:02}".format)


def test_equals_a_fit_of_the_least_squares_residuals(small):
    X = table(small.X)
    design = np.c_[np.eye(3)[SITE], X.age]
    residuals = small.X - design @ np.linalg.lstsq(design, small.X, rcond=None)[0]
    model = SMFPCA(mesh=small.mesh, adjust=["site", "age"]).fit(X)
    assert_allclose(model.scores_, SMFPCA(mesh=small.mesh).fit_transform(residuals), atol=1e-6)
    assert_allclose(model.mean_, small.X.mean(axis=0))
    assert_allclose(model.transform(X[::-1]), model.scores_[::-1], atol=1e-8)


@pytest.mark.parametrize("kind", ["complete", "holes", "wall", "locations"])
def test_no_site_pattern_changes_the_scores_of_held_out_subjects(small, rng, kind):
    maps, options = small.X.copy(), {}
    if kind == "holes":
        maps[rng.random(maps.shape) < 0.1] = np.nan
    maps[:, :5] *= kind != "wall"
    if kind == "locations":
        maps, options = maps[:, :54], {"locations": small.mesh[0][small.mesh[1][:54]].mean(axis=1)}
    model = SMFPCA(2, mesh=small.mesh, adjust=["site", "age"], outliers="ignore", **options)
    plain, shifted = table(maps), table(maps + 50 * rng.normal(size=(3, maps.shape[1]))[SITE])
    first, second = (model.fit(X[:24]).transform(X[24:]) for X in (plain, shifted))
    assert_allclose(first, second, atol=1e-6)


def test_point_samples_lose_offsets_exactly_and_smooth_patterns_mostly(small, rng):
    coords, own = small.mesh[0], [rng.permutation(162)[:60] for _ in range(30)]

    def scores(effects, adjust):
        maps = small.X + effects[SITE]
        X = table([PointSamples(coords[i], row[i]) for i, row in zip(own, maps, strict=True)])
        return SMFPCA(1, mesh=small.mesh, fwhm=6, adjust=adjust).fit(X[:24]).transform(X[24:])

    plain, patterns = scores(np.zeros((3, 1)), "site"), coords.T / 10
    assert_allclose(scores(np.array([[0], [1], [-1.0]]), "site"), plain, atol=1e-4)
    assert np.std(scores(patterns, "site") - plain) < 0.1 * plain.std()
    assert np.std(scores(patterns, None) - plain) > 0.5 * plain.std()


def test_covariates_that_cannot_be_used(small):
    X = table(small.X)
    X = X.assign(months=12 * X.age, one=1, gap=X.age.drop("s04"), id=X.index)
    X["typed"] = ["unknown", *X.age[1:].astype(str)]
    for adjust, message in [
        ("scanner", r"\['scanner'\], which the cohort table lacks"),
        (["age", "months"], "'months' is collinear with age"),
        ("one", "same for all"),
        ("gap", "'gap' is missing for s04"),
        ("typed", "mostly numbers, but subject s00 has 'unknown'"),
        ("id", "too many for 30 subjects"),
    ]:
        with pytest.raises(ValueError, match=message):
            SMFPCA(mesh=small.mesh, adjust=adjust).fit(X)
    model = SMFPCA(mesh=small.mesh, adjust="site").fit(X[SITE < 2])
    with pytest.raises(ValueError, match="Subject s02 has site='c', a level that was not seen"):
        model.transform(X)
    with pytest.raises(ValueError, match="must be a cohort table"):
        model.transform(small.X)
    with pytest.warns(UserWarning, match="3 whole values, and is taken as a number"):
        model.fit(X.assign(site=SITE))


def test_a_code_for_missing_values_equals_nan(small, rng):
    holes = rng.random(small.X.shape) < 0.1
    coded, blank = np.where(holes, 0, small.X), np.where(holes, np.nan, small.X)
    model, expected = (SMFPCA(2, mesh=small.mesh, missing_values=code) for code in (0, np.nan))
    assert_array_equal(model.fit_transform(coded), expected.fit_transform(blank))
    assert model.score(coded) == expected.score(blank)
    assert not coded[holes].any()


@pytest.mark.parametrize("routing", [False, True])
def test_a_table_goes_through_mapper_model_and_regressor(rest, routing):
    X = pd.DataFrame({"runs": rest.imgs, "site": list("aabb") * 3}).rename("{:03}".format)
    steps = RSFCMapper(rest.seed, output="table"), SMFPCA(1, adjust="site", cv=2)
    with sklearn.config_context(enable_metadata_routing=routing, transform_output="pandas"):
        maps = steps[0].fit_transform(X)
        assert list(maps) == ["map", "site", "n_runs", "frames_kept", "minutes_kept"]
        assert steps[0].transform(X[["site", "runs"]]).site.equals(X.site)
        assert steps[1].fit_transform(maps).index.equals(X.index)
        for last, least in [([Ridge()], 0.3), ([], -1)]:
            search = GridSearchCV(
                make_pipeline(*steps, *last), {"smfpca__fwhm": [4, 8]}, cv=GroupKFold(3)
            )
            assert search.fit(X, rest.y, groups=np.arange(12) % 3).best_score_ > least


def test_groups_by_name_or_by_id_and_weights_in_the_score(small):
    X, model = table(small.X), SMFPCA(1, mesh=small.mesh, cv=3, alphas=[2])
    curves = [
        model.fit(X, groups=g).selection_curves_[0].criterion for g in (SITE, "site", X.site[::-1])
    ]
    assert curves[0] == curves[1] == curves[2]
    assert model.score(X, sample_weight=SITE == 0) == pytest.approx(model.score(X[SITE == 0]))
