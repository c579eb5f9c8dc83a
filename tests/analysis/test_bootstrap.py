import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from benchmarks import coverage
from benchmarks.bootstrap import exactly, with_patches
from nilearn_smfpca import SMFPCA, bootstrap_components, datasets
from tests.analysis.test_saving import FITS
from tests.dense import flat

pytestmark = pytest.mark.filterwarnings("ignore:Unstable components")  # of such small cohorts


@pytest.mark.parametrize("deflation", ["subtract", "project"])
def test_equals_plain_refits(small, deflation):
    model = SMFPCA(2, mesh=small.mesh, alpha=[3, 1], deflation=deflation, outliers="ignore").fit(
        small.X
    )
    result = bootstrap_components(model, small.X, n_resamples=25, random_state=3)
    counts = np.random.RandomState(3).multinomial(30, np.full(30, 1 / 30), 25)
    fits = [clone(model).fit(np.repeat(small.X, each, axis=0)) for each in counts]
    maps, ratios = [], []
    for fit in fits:
        cosines = model.components_ @ fit.components_.T
        order = [0, 1] if np.trace(abs(cosines)) > np.trace(abs(cosines[::-1])) else [1, 0]
        maps.append(fit.components_[order] * np.sign(cosines[[0, 1], order])[:, None])
        ratios.append(fit.explained_variance_ratio_[order])
    assert_allclose(result.standard_error, np.std(maps, axis=0, ddof=1), rtol=1e-3)
    assert_allclose(
        result.explained_variance_ratio_interval,
        np.quantile(ratios, [0.025, 0.975], axis=0).T,
        1e-4,
    )
    assert_allclose(flat(result.ratio_img).T, model.components_ / result.standard_error)
    assert_allclose(result.upper - model.components_, 1.959964 * result.standard_error, rtol=1e-6)


@pytest.mark.parametrize("kind", ["settings", "locations", "adaptive", "holes"])
def test_shared_solves_equal_separate_fits(brain, kind):
    options, X = FITS[kind](brain)
    model = SMFPCA(2, **options).fit(X)
    shared = bootstrap_components(model, X, n_resamples=6)
    with exactly():
        alone = bootstrap_components(model, X, n_resamples=6)
    for name in (
        "standard_error",
        "explained_variance_interval",
        "explained_variance_ratio_interval",
    ):
        assert_allclose(getattr(shared, name), getattr(alone, name), rtol=0.03)
    assert_allclose(model.transform(X), model.scores_, atol=1e-8)


def test_a_few_holes_change_little(brain):
    results = [
        bootstrap_components(SMFPCA(2, mesh=brain.mesh, fwhm=5).fit(X), X, n_resamples=20)
        for X in (brain.X, FITS["holes"](brain)[1])
    ]
    assert_allclose(results[1].standard_error, results[0].standard_error, rtol=0.25)
    assert_array_equal(results[1].ratio[:, ~brain.cortex], 0)


def test_groups_are_drawn_together(small):
    X, groups = np.repeat(small.X, 4, axis=0), np.repeat(np.arange(30), 4)
    single = bootstrap_components(
        SMFPCA(mesh=small.mesh, alpha=1).fit(small.X), small.X, n_resamples=20
    )
    twins = bootstrap_components(
        SMFPCA(mesh=small.mesh, alpha=1, outliers="ignore").fit(X), X, groups=groups, n_resamples=20
    )
    assert_allclose(twins.standard_error, single.standard_error, rtol=1e-6)


def test_stability_exposes_a_near_tie(rng):
    data = datasets.make_brainstem()
    X = (
        np.linalg.qr(rng.normal(size=(50, 3)))[0] * [200, 70, 70] @ data.components
        + data.X
        - data.signals
    )
    with pytest.warns(UserWarning, match="Unstable components: PC2, PC3"):
        result = bootstrap_components(SMFPCA(mesh=data.mesh, fwhm=3).fit(X), X)
    assert_array_equal(result.significant, np.abs(result.ratio) > result.critical_ratio[:, None])
    assert result.stability[0] > 0.98
    assert result.stability[1:].max() < 0.8
    assert result.swap_rate[0] == 0 < result.swap_rate[1]


def test_intervals_cover_the_smoothed_population_component():
    truth = coverage.population_components((20, 10, 5))
    runs = [coverage.one_data_set((20, 10, 5), 50, truth, seed) for seed in range(8)]
    pointwise, whole, _ = np.mean(runs, axis=(0, 2))
    assert 0.88 < pointwise < 0.995
    assert whole > 0.85


def test_bad_input(small):
    model = SMFPCA(mesh=small.mesh, alpha=1).fit(small.X)
    for X, options, message in [
        (small.X[:9], {}, "Give the training samples"),
        (small.X, {"groups": np.zeros(30)}, "too few"),
        (small.X, {"groups": [1, 2]}, "one label for each"),
        (small.X[:, ::-1], {}, "not what the model was fitted on"),
        (small.X, {"n_resamples": 10**9}, "n_resamples=1,000,000,000"),
        (small.X, {"confidence": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            bootstrap_components(model, X, **options)


def test_excluded_subjects_are_not_drawn_in_whichever_order_they_come(small):
    X = np.r_[small.X, 0 * small.X[:1]]
    with pytest.warns(UserWarning, match="Subject 30: blank"):
        model = SMFPCA(2, mesh=small.mesh, alpha=1, outliers="exclude").fit(X)
    expected = bootstrap_components(clone(model).fit(small.X), small.X, n_resamples=20)
    found = bootstrap_components(model, np.roll(X, 1, axis=0), n_resamples=20)
    assert_allclose(found.standard_error, expected.standard_error, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Unstable", "ignore:The scores of")
@pytest.mark.parametrize("deflation", ["subtract", "project"])
def test_widths_that_are_equal_near_and_far_apart(small, deflation):
    alphas = [0, 0.3, 5, 0.3, 0.4, 80]
    model = SMFPCA(6, mesh=small.mesh, alpha=alphas, deflation=deflation).fit(small.X)
    shared = bootstrap_components(model, small.X, n_resamples=6)
    with exactly():
        alone = bootstrap_components(model, small.X, n_resamples=6)
    is_stable = alone.stability > 0.9
    assert_array_equal(shared.stability > 0.9, is_stable)
    assert_allclose(shared.standard_error[is_stable], alone.standard_error[is_stable], rtol=0.02)


@pytest.mark.parametrize("deflation", ["subtract", "project"])
@pytest.mark.parametrize("every", [10, 2])
def test_many_subjects_with_patches_have_the_errors_of_exact_refits(deflation, every):
    data = datasets.make_brainstem(n_samples=700, noise=0.2)
    X = with_patches(data.X, data.mesh, every, places=1)
    model = SMFPCA(3, mesh=data.mesh, fwhm=3, deflation=deflation).fit(X)
    found = bootstrap_components(model, X, n_resamples=8)
    with exactly():
        exact = bootstrap_components(model, X, n_resamples=8)
    assert_allclose(found.standard_error, exact.standard_error, rtol=0.05)
    assert_allclose(found.stability, exact.stability, atol=0.002)
