"""How many components, which relate to a variable, where they lie, and whether they match."""

import numpy as np
import pandas as pd
import pytest
from nilearn.mass_univariate import permuted_ols
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.base import clone

from benchmarks import rank
from nilearn_smfpca import (
    SMFPCA,
    PointSamples,
    associate_scores,
    bootstrap_components,
    datasets,
    load_model,
    match_components,
    region_table,
    save_model,
)
from tests import dense
from tests.dense import flat


@pytest.mark.parametrize("noise", rank.NOISES)
def test_auto_finds_the_rank_also_with_ties(noise):
    outcomes = [rank.one_data_set(noise, seed) for seed in (2, 5, 7, 11)]
    assert [off for recovered, off in outcomes if recovered] in ([0] * 3, [0] * 4)


def test_auto_equals_a_fit_of_that_count(small, tmp_path):
    auto, fixed = (SMFPCA(n, mesh=small.mesh).fit(small.X) for n in ("auto", 3))
    assert_allclose(auto.components_, fixed.components_, atol=1e-7)
    assert_allclose(auto.subjects_.residual, fixed.subjects_.residual)
    assert auto.reproducibility_[2] > 0.9 > 0.5 > auto.reproducibility_[3]
    save_model(auto, tmp_path)
    assert_array_equal(load_model(tmp_path).reproducibility_, auto.reproducibility_)
    assert not hasattr(fixed, "reproducibility_")


def test_auto_with_holes_and_with_own_points(small, rng):
    seen = rng.random(small.X.shape) < 0.7
    own = [PointSamples(small.mesh[0][ok], row[ok]) for ok, row in zip(seen, small.X, strict=True)]
    for X in (np.where(seen, small.X, np.nan), own):
        assert rank.quiet_fit(X, "auto", small.mesh).n_components_ == 3


@pytest.mark.parametrize("fwhm", [None, 100])
@pytest.mark.filterwarnings("ignore:The scores of components")
def test_noise_does_not_replicate_even_in_twins_or_under_heavy_smoothing(small, rng, fwhm):
    twins = np.repeat(rng.normal(size=(20, 162)), 2, axis=0) + rng.normal(0, 0.1, (40, 162))
    with pytest.warns(UserWarning, match="No component replicates"):
        model = SMFPCA("auto", mesh=small.mesh, fwhm=fwhm).fit(twins, groups=np.arange(40) // 2)
    assert model.n_components_ == 1


@pytest.fixture
def study(small, rng):
    table = pd.DataFrame({"map": list(small.X), "site": list("xy") * 15, "group": list("abc") * 10})
    table = table.assign(age=small.scores[:, 0] + rng.normal(0, 9, 30), sex=rng.random(30) < 0.5)
    table = table.rename("s{}".format)
    return SMFPCA(2, mesh=small.mesh, fwhm=5, adjust="site").fit(table), table


def least_squares(design, y):
    coefficients = np.linalg.lstsq(design, y, rcond=None)[0]
    return coefficients, np.sum((y - design @ coefficients) ** 2), len(y) - design.shape[1]


def test_statistics_equal_ordinary_least_squares(study):
    model, table = study
    table.loc["s4", "age"] = np.nan
    effects = associate_scores(model, table[::-1], ["age", "group"], adjust="sex")
    assert list(effects.n) == [29, 30, 29, 30]
    assert list(effects.n_missing) == [1, 0, 1, 0]
    base, known = np.c_[np.ones(30), table.site == "y", table.sex], table.age.notna()
    for (age, group), y in zip(np.split(effects.to_records(), 2), model.scores_.T, strict=True):
        design = np.c_[base, table.age][known]
        coefficients, squares, freedom = least_squares(design, y[known])
        error = np.sqrt(squares / freedom * np.linalg.inv(design.T @ design)[-1, -1])
        t = coefficients[-1] / error
        expected = [coefficients[-1], t, 2 * stats.t.sf(abs(t), freedom)]
        assert_allclose([age.effect, age.statistic, age.p], expected, rtol=1e-6)
        _, squares, freedom = least_squares(np.c_[base, np.tile(np.eye(3)[:, 1:], (10, 1))], y)
        f = (least_squares(base, y)[1] - squares) / 2 / (squares / freedom)
        assert_allclose([group.statistic, group.p], [f, stats.f.sf(f, 2, freedom)], rtol=1e-6)
    by_id = associate_scores(model, table[::-1].drop(columns="map"), ["age", "group"], adjust="sex")
    assert_allclose(by_id.p, effects.p, rtol=1e-6)


def test_the_correction_agrees_with_nilearns(study):
    model, table = study
    effects = associate_scores(model, table, "sex")
    others = (table[["site"]] == "y").to_numpy(float)
    theirs = permuted_ols(
        table[["sex"]].to_numpy(float),
        model.scores_,
        others,
        n_perm=3000,
        random_state=0,
        verbose=0,
    )
    assert_allclose(effects.p_corrected, 10 ** -theirs["logp_max_t"][0], atol=0.04)


def test_excluded_subjects_are_left_out_and_bad_requests_refused(study):
    model, table = study
    table.at["s3", "map"] = 1000 * table.at["s3", "map"]
    for X in (table, table.reset_index(drop=True)):
        with pytest.warns(UserWarning, match="flagged as outliers"):
            model.set_params(outliers="exclude").fit(X)
        assert associate_scores(model, X, "age").loc[0, ["n", "n_excluded"]].tolist() == [29, 1]
    for options, message in [
        ({"tested": "site"}, r"removed \['site'\] from the maps"),
        ({"tested": "height"}, "cohort table lacks"),
        ({"tested": "age", "groups": "site"}, "2 families are too few"),
    ]:
        with pytest.raises(ValueError, match=message):
            associate_scores(model, X, **options)


def test_regions_equal_dense_integrals(rest, brain):
    model = SMFPCA(2, fwhm=5).fit(brain.imgs)
    bootstrap = bootstrap_components(model, brain.imgs, n_resamples=50)
    table = region_table(model, rest.atlas, labels=rest.labels, bootstrap=bootstrap)
    assert_allclose(table.groupby("component").share.sum(), 1)
    assert set(table.region) == {"middle", "G_frontal", "G_precuneus"}
    cut = brain.geometry.cut(brain.cortex)
    mass, f = dense.matrices(cut.coords, cut.faces)[0], model.components_[1, brain.cortex]
    own, sd = rest.seed[brain.cortex], model.scores_[:, 1].std(ddof=1)
    (row,) = table.query(
        "component == 1 and hemi == 'left' and region == 'G_precuneus'"
    ).itertuples()
    areas = mass.sum(axis=0)[own]
    assert row.share == pytest.approx(f[own] @ (mass @ f)[own])
    assert row.mean == pytest.approx(sd * np.average(f[own], weights=areas))
    assert abs(row.peak) == pytest.approx(sd * np.abs(f[own]).max())
    marked = bootstrap.significant[1, brain.cortex][own]
    assert row.significant == pytest.approx(np.average(marked, weights=areas))
    assert set(region_table(model, flat(rest.atlas)[162:], hemi="right").region) == {1, 2, 3}
    with pytest.raises(ValueError, match="another model"):
        region_table(clone(model).fit(brain.imgs[:20]), rest.atlas, bootstrap=bootstrap)


def test_matching_undoes_order_and_sign_across_masks_and_counts(brain, rng):
    data = datasets.make_maps(brain.mesh, n_samples=400, noise=0.01)
    scores = np.linalg.qr(rng.normal(size=(400, 3)))[0]
    reference, model = (
        SMFPCA(k, mesh=brain.mesh, mask=mask, alpha=0).fit(scores * sizes @ data.components)
        for k, mask, sizes in [(2, None, [9, 5, 2]), (3, np.arange(324) > 5, [5, 2, 9])]
    )
    match = match_components(model, reference)
    assert list(match.order) == [1, 2]
    lined_up = model.components_[match.order] * match.signs[:, None]
    for found in (lined_up, match.rotation.T @ model.components_):
        assert np.diag(np.corrcoef(found[:, 6:], reference.components_[:, 6:]), 2).min() > 0.98
    assert match.cosines.min() > 0.98
    assert_allclose(match.angles, 0, atol=1e-4)
    assert len(match_components(reference, model).order) == 2
    with pytest.raises(ValueError, match="different meshes"):
        match_components(model, SMFPCA(1, mesh=dense.sheet(18, 18), alpha=0).fit(data.X))


def test_auto_sees_components_behind_a_dominant_one():
    data = datasets.make_brainstem(score_sd=(1e4, 5, 3, 2), n_samples=80, noise=0.1)
    assert SMFPCA("auto", mesh=data.mesh).fit(data.X).n_components_ == 4


def test_the_count_follows_from_the_data_and_a_near_thing_is_said(rng):
    data = datasets.make_brainstem(score_sd=(5, 0.62), n_samples=40, noise=0.1, random_state=1)
    figures = []
    for seed in range(3):
        with pytest.warns(UserWarning, match="uncertain .1 to 2"):
            model = SMFPCA("auto", mesh=data.mesh, fwhm=8, random_state=seed).fit(
                rng.permutation(data.X)
            )
        figures.append(model.reproducibility_[:3])
    assert_allclose(figures, [figures[0]] * 3, atol=1e-4)
