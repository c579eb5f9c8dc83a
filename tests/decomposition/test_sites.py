import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import (
    SMFPCA,
    PointSamples,
    adapt_model,
    bootstrap_components,
    load_model,
    save_model,
)
from tests import dense

MESH = dense.sheet(20, 16)
PLACE = MESH[0][:, 0] / np.ptp(MESH[0][:, 0])
PATTERNS = np.array([np.sin(5 * PLACE), np.cos(9 * PLACE)])


def cohort(rng, **sites):
    """Each site is (subjects, scale). Return the table, and the maps before the sites' effects."""
    site = np.repeat(list(sites), [n for n, _ in sites.values()])
    age = rng.uniform(20, 80, len(site))
    clean = rng.normal(size=(len(site), 2)) * [1, 0.5] @ PATTERNS + rng.normal(
        size=(len(site), len(PLACE))
    )
    shifts = {name: 10 + rng.normal(size=len(PLACE)) for name in sites}
    maps = [shifts[s] + a / 20 + sites[s][1] * x for s, a, x in zip(site, age, clean, strict=True)]
    return pd.DataFrame({"map": maps, "site": site, "age": age}), clean


def model_of(table, **options):
    options = {"adjust_scale": "site", "adjust": "age", "outliers": "ignore"} | options
    return SMFPCA(2, mesh=MESH, alpha=1e-3, **options).fit(table)


def agreement(scores, clean):
    return abs(np.corrcoef(scores[:, 0], clean @ PATTERNS[0])[0, 1])


@pytest.mark.parametrize("scale", [1.6, 1000, np.exp(PLACE - 0.5)], ids=["wider", "unit", "uneven"])
@pytest.mark.parametrize("holes", [0, 0.1])
@pytest.mark.filterwarnings("ignore:Unstable")
def test_levels_get_a_common_variance(rng, scale, holes):
    table, clean = cohort(rng, a=(60, 1), b=(60, 1), c=(60, scale))
    table["map"] = [np.where(rng.random(len(each)) < holes, np.nan, each) for each in table["map"]]
    model = model_of(table)
    assert agreement(model.scores_, clean) > 0.97
    assert_allclose(model.subjects_.residual.groupby(table.site).mean(), 1, rtol=0.07)
    assert_allclose(model.transform(table), model.scores_, atol=1e-6)
    assert_allclose(model.transform(table[-1:]), model.scores_[-1:], atol=1e-6)
    given, rebuilt = np.vstack(table["map"])[120:], model.reconstruct(table)[120:]
    assert_allclose(np.nanstd((given - rebuilt) / scale), 1, rtol=0.1)
    assert_array_equal(model.impute(table)[120:][~np.isnan(given)], given[~np.isnan(given)])
    assert bootstrap_components(model, table, n_resamples=5).stability[0] > 0.9


def test_a_small_site_that_does_not_differ_is_left_nearly_alone(rng):
    changes = []
    for _ in range(10):
        table, _ = cohort(rng, a=(60, 1), b=(8, 1))
        plain = model_of(table, adjust=["age", "site"], adjust_scale=None).scores_[60:, 0]
        changes.append(
            np.linalg.norm(model_of(table).scores_[60:, 0] - plain) / np.linalg.norm(plain)
        )
    assert np.mean(changes) < 0.06


@pytest.mark.parametrize("scale", [1.7, 1000, 0.4])
def test_without_it_a_level_that_stands_out_is_named(rng, scale):
    table, _ = cohort(rng, a=(30, 1), b=(30, 1), c=(30, scale))
    with pytest.warns(UserWarning, match="site 'c' vary .* adjust_scale='site'"):
        model_of(table, adjust="site", adjust_scale=None)
    with pytest.raises(ValueError, match="needs a column of labels"):
        model_of(table, adjust_scale="age")


@pytest.mark.parametrize("form", ["vertices", "holes", "points"])
@pytest.mark.parametrize("scale", [1, 3])
def test_adapting_to_a_new_site(rng, tmp_path, form, scale):
    table, clean = cohort(rng, a=(50, 1), b=(50, 1), c=(45, scale))
    if form != "vertices":
        seen = rng.random(clean.shape) < 0.7
        table["map"] = [
            PointSamples(MESH[0][own], each[own])
            if form == "points"
            else np.where(own, each, np.nan)
            for own, each in zip(seen, table["map"], strict=True)
        ]
    save_model(model_of(table[:100]), tmp_path / "model")
    model = load_model(tmp_path / "model")
    save_model(adapt_model(model, table[90:]), tmp_path / "adapted")
    scores = load_model(tmp_path / "adapted").transform(table)
    assert_allclose(scores[:100], model.transform(table[:100]), atol=1e-9)
    assert agreement(scores[100:], clean[100:]) > 0.95
    assert abs(scores[100:, 0].mean()) < 0.1 * scores[:100, 0].std()
    if form != "points":  # whose sites' rough shifts count as noise
        slopes = [
            np.polyfit(clean[r] @ PATTERNS[0], scores[r, 0], 1)[0]
            for r in (slice(100), slice(100, None))
        ]
        assert_allclose(*slopes, rtol=0.15)
    with pytest.raises(ValueError, match="not seen in fit.*adapt_model"):
        model.transform(table)


def test_too_few_to_adapt(rng):
    table, _ = cohort(rng, a=(20, 1), b=(20, 1), c=(8, 1))
    model = model_of(table[:40])
    with pytest.warns(UserWarning, match="Too few .* site 'c' has 8"):
        adapt_model(model, table)
    with pytest.raises(ValueError, match="Too few .* site 'c' has 2"):
        adapt_model(model, table[:42])
