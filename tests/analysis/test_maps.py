"""associate_maps, against least squares, nilearn's second-level model and simulated truths."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from nilearn.maskers import SurfaceMasker
from nilearn.surface import SurfaceImage

from benchmarks import combinations
from benchmarks.combinations import MESH, SPHERE
from nilearn_smfpca import SMFPCA, associate_maps, associate_scores, region_table

X_AXIS, _, Z_AXIS = SPHERE.coords.T
PATCH = X_AXIS > 0.8


def values_of(img):
    return np.concatenate(list(img.data.parts.values())).T


def simulate(n=60, effect=0.0, seed=0):
    """Maps with a large global variation, and a patch that is higher in group b."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame({"group": ["a", "b"] * (n // 2), "age": random.normal(50, 10, n)})
    X = 5 + random.normal(size=(n, 2)) * [3, 2] @ [Z_AXIS**0, Z_AXIS]
    X += random.normal(size=X.shape) + effect * np.outer(table.group == "b", PATCH)
    return X, table


def fitted(X, table, **options):
    cohort = table.assign(map=list(X))
    return SMFPCA(2, mesh={"left": MESH}, fwhm=20, outliers="ignore", **options).fit(cohort), cohort


def coefficients(X, *columns):
    return np.linalg.lstsq(np.column_stack([np.ones(len(X)), *columns]), X, rcond=None)[0]


def test_effect_is_that_of_nilearns_second_level_model():
    X, table = simulate(effect=1)
    model, cohort = fitted(X, table)
    found = associate_maps(model, cohort, "group", adjust="age", fwhm=0, n_permutations=19)
    design = pd.DataFrame({"b": 1.0 * (table.group == "b"), "age": table.age, "intercept": 1.0})
    images = [SurfaceImage(model.mean_img_.mesh, {"left": row}) for row in X]
    glm = SecondLevelModel().fit(images, design_matrix=design)
    expected = glm.compute_contrast("b", output_type="effect_size")
    np.testing.assert_allclose(
        values_of(found.effect_img)[0], values_of(expected).ravel(), atol=1e-5
    )
    partial = coefficients(X, design.b, design.age, model.scores_)[1]
    np.testing.assert_allclose(values_of(found.partial_effect_img)[0], partial, atol=1e-5)


def test_finds_a_patch_that_the_scores_miss():
    model, cohort = fitted(*simulate(effect=1))
    assert associate_scores(model, cohort, "group").p_corrected.min() > 0.05
    found = associate_maps(model, cohort, ["group", "age"])
    assert (found.table.p_corrected < 0.05).tolist() == [True, False]
    is_found = values_of(found.partial_p_img)[0] < 0.05
    assert is_found[PATCH].all()
    assert np.all(values_of(found.partial_effect_img)[0, PATCH] > 0.3)
    assert found.table.partial_significant_share[0] == pytest.approx(is_found.mean(), abs=0.03)


@pytest.mark.parametrize("n", [20, 50])
def test_a_huge_effect_of_a_number_is_located_in_a_small_cohort(n):
    X, table = simulate(n)
    X += 10 * np.outer(table.age, PATCH)
    p = values_of(associate_maps(*fitted(X, table, deflation="project"), "age").p_img)[0]
    assert p[PATCH].max() < 0.05 < np.median(p[~PATCH])


def test_a_broad_kernel_does_not_spread_a_focal_effect():
    X, table = simulate()
    X = X - X @ (low := np.linalg.qr(np.c_[Z_AXIS**0, Z_AXIS])[0]) @ low.T
    X[1::2, np.argmax(X_AXIS)] += 4
    model, cohort = fitted(X, table)
    broad, both = (
        associate_maps(model, cohort, "group", fwhm=each).p_img for each in (30, [0, 30])
    )
    assert np.sum(values_of(broad) < 0.05) > 3
    assert np.flatnonzero(values_of(both) < 0.05).tolist() == [np.argmax(X_AXIS)]


def test_effects_with_holes_are_those_of_the_subjects_who_have_the_vertex():
    X, table = simulate()
    is_b = (table.group == "b").to_numpy()
    X[np.ix_(is_b & (np.arange(60) > 20), PATCH)] = X[np.ix_(is_b, Z_AXIS > 0.9)] = np.nan
    found = associate_maps(*fitted(X, table), "group", adjust="age", n_permutations=99)
    effect, seen = values_of(found.effect_img)[0], ~np.isnan(X[:, PATCH][:, 0])
    expected = coefficients(X[seen][:, PATCH], is_b[seen], table.age[seen])[1]
    np.testing.assert_allclose(effect[PATCH], expected, atol=1e-4)
    assert not effect[Z_AXIS > 0.9].any()
    assert np.all(values_of(found.p_img)[0, Z_AXIS > 0.9] == 1)


def test_holes_make_no_effect_beside_a_real_one():
    X, table = simulate(200)
    is_b = (table.group == "b").to_numpy()
    X += 5 * np.outer(is_b, Z_AXIS > 0)
    X[np.ix_(is_b & (np.arange(200) > 30), Z_AXIS < -0.7)] = np.nan
    p = values_of(associate_maps(*fitted(X, table), "group", fwhm=[0, 15]).p_img)[0]
    assert p[Z_AXIS > 0.3].max() < 0.05 < p[Z_AXIS < -0.5].min()


def test_a_region_that_is_lost_after_a_low_baseline_shows_no_change():
    first, _ = simulate(300)
    X = np.r_[first, first] + 0.3 * np.random.default_rng(1).normal(size=(600, len(PATCH)))
    baseline = X[:300, PATCH].mean(axis=1)
    X[np.ix_(300 + np.flatnonzero(baseline < np.median(baseline)), PATCH)] = np.nan
    table = pd.DataFrame(
        {"participant_id": [*range(300)] * 2, "session_id": ["1"] * 300 + ["2"] * 300}
    )
    found = associate_maps(*fitted(X, table), "session_id")
    assert (
        abs(values_of(found.effect_img)[0, PATCH].mean()) < 0.06
    )  # the observed means differ by 2.5
    assert found.table.p[0] > 0.05


def test_a_noisy_group_that_mostly_lacks_a_region_gives_no_finding():
    count = 0
    for seed in range(12):
        X, table = simulate(120, seed=seed)
        X[20:] = 5 + 3 * (X[20:] - 5)
        X[30:, X_AXIS > 0.5] = np.nan
        model, cohort = fitted(X, table.assign(group=np.arange(120) < 20))
        count += associate_maps(model, cohort, "group", n_permutations=99).table.p[0] <= 0.05
    assert count <= 2


def test_several_levels_give_the_range_of_their_effects_in_any_order():
    X, table = simulate(effect=1)
    levels = np.arange(60) % 3
    model, cohort = fitted(X, table.assign(abc=np.array(list("abc"))[levels]))
    cohort["cba"] = np.array(list("cba"))[levels]
    found = associate_maps(model, cohort, ["abc", "cba"], n_permutations=99)
    means = pd.DataFrame(X).groupby(levels).mean()
    np.testing.assert_allclose(values_of(found.effect_img), [np.ptp(means, axis=0)] * 2, atol=1e-4)
    np.testing.assert_allclose(*values_of(found.p_img), atol=0.011)


def test_change_between_complete_visits_is_the_mean_difference():
    X, _ = simulate(40)
    later = X + 0.3 * PATCH + 0.2 * np.random.default_rng(1).normal(size=X.shape)
    table = pd.DataFrame(
        {"participant_id": [*range(40)] * 2, "session_id": ["1"] * 40 + ["2"] * 40}
    )
    found = associate_maps(*fitted(np.r_[X, later], table), "session_id", fwhm=0)
    np.testing.assert_allclose(values_of(found.effect_img)[0], (later - X).mean(axis=0), atol=1e-4)
    np.testing.assert_array_equal(values_of(found.p_img)[0] < 0.01, PATCH)


def test_dropout_makes_no_change_at_noisy_vertices():
    random, n = np.random.default_rng(0), 1500
    scores = random.normal(size=(n, 1)) + 0.5 * random.normal(size=(n, 2))
    who, visit = np.nonzero(np.c_[np.ones(n), scores[:, 0] > 0])
    X = scores[who, visit, None] + random.normal(size=(len(who), len(PATCH)))
    table = pd.DataFrame({"participant_id": who, "session_id": visit.astype(str)})
    found = associate_maps(*fitted(X, table), "session_id", fwhm=0, n_permutations=99)
    # Least squares gives +0.7, and a random intercept at each vertex +0.3.
    assert abs(values_of(found.effect_img).mean()) < 0.07


@pytest.mark.parametrize("unit", [1e-20, 1e6])
def test_nothing_depends_on_the_unit_or_the_order(unit):
    X, table = simulate(effect=0.5)
    first = associate_maps(*fitted(X, table), "group", n_permutations=199)
    second = associate_maps(*fitted(unit * X[::-1], table[::-1]), "group", n_permutations=199)
    np.testing.assert_allclose(
        values_of(second.effect_img) / unit, values_of(first.effect_img), atol=1e-5
    )
    np.testing.assert_allclose(values_of(second.p_img), values_of(first.p_img), atol=0.011)


def test_a_standardizing_masker_leaves_effects_in_the_unit_of_the_data():
    X, table = simulate(effect=1)
    mesh = fitted(X, table)[0].mean_img_.mesh
    masker = SurfaceMasker(SurfaceImage(mesh, {"left": Z_AXIS < 0.8}), standardize="zscore_sample")
    found = associate_maps(*fitted(X, table, mask=masker), "group", n_permutations=19)
    expected = coefficients(X, table.group == "b")[1] * (Z_AXIS < 0.8)
    np.testing.assert_allclose(values_of(found.effect_img)[0], expected, atol=1e-4)
    assert np.all(values_of(found.p_img)[0, Z_AXIS >= 0.8] == 1)


def test_subjects_are_those_of_the_tests_of_scores():
    features = {"adjust_scale", "exclusion", "families", "visits", "missing regions"}
    table, options, tests = combinations.study(features, 0)
    table.iloc[3, table.columns.get_loc("age")] = np.nan
    with pytest.warns(UserWarning, match="subjects"):
        model = combinations.fitted(table, options, features)
    found = associate_maps(model, table, **tests, n_permutations=19).table
    effects = associate_scores(model, table, **tests, n_permutations=19)
    assert found.n.tolist() == effects.n[effects.component == 0].tolist()
    assert found.n.max() < len(table) - 1


def test_memory_does_not_grow_with_the_permutations():
    (model, cohort), peaks = fitted(*simulate(200)), []
    for count in (1500, 6000):
        tracemalloc.start()
        associate_maps(model, cohort, "group", fwhm=0, n_permutations=count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_refusals_name_the_way_out():
    X, table = simulate()
    model, cohort = fitted(X, table)
    with pytest.raises(ValueError, match="with its maps"):
        associate_maps(model, table, "group")
    with pytest.raises(ValueError, match="fwhm must be"):
        associate_maps(model, cohort, "group", fwhm=-1)
    with pytest.raises(ValueError, match="vertices.*associate_scores"):
        associate_maps(*fitted(X, table, locations=0.999 * MESH[0]), "group")
    with pytest.raises(TypeError, match="what associate_maps returned"):
        model.generate_report(map_associations=table)


def test_report_names_the_region_and_claims_no_absence():
    model, cohort = fitted(*simulate(effect=1))
    page = model.generate_report(
        map_associations=associate_maps(model, cohort, ["group", "age"]),
        regions=region_table(model, PATCH, labels=["elsewhere", "the patch"]),
    ).get_standalone()
    assert "The maps relate to group" in page
    assert "No relation of the maps to age was detected" in page
    assert "<td>Partial effect</td><td>the patch (left)</td><td>100%</td>" in page
