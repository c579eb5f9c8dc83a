"""Conclusions hold where features meet, and do not depend on what should not matter."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal

import nilearn_smfpca as smfpca
from benchmarks.combinations import FEATURES, MESH, SPHERE, fitted, study
from nilearn_smfpca import SMFPCA, associate_scores, bootstrap_components
from nilearn_smfpca.analysis.sandwich import SandwichTest, decorrelation
from nilearn_smfpca.cli import main
from nilearn_smfpca.exceptions import InferenceWarning, OutlierWarning
from tests.cli.conftest import read

X, Y, Z = SPHERE.coords.T
# Any two features are together in one of these, and each is also left out of one.
GRID = [{name for i, name in enumerate(FEATURES) if i % 3 != left_out} for left_out in range(3)]
RESULTS = ["effect", "ci_low", "standardized", "p_permuted", "p_corrected", "n"]
quiet = pytest.mark.filterwarnings("ignore::UserWarning")


@quiet
@pytest.mark.parametrize("features", GRID, ids=list("abc"))
def test_order_spelling_and_saving_do_not_matter(features, tmp_path):
    table, options, tests = study(features, 1, n=60)
    model = fitted(table, options, features)
    expected = associate_scores(model, table, **tests, n_permutations=99)[RESULTS]
    order = np.random.default_rng(0).permutation(len(table))
    other = table.iloc[order].rename(index=lambda name: name.replace("sub-0", "sub-"))
    other = other.assign(family=other.family.map("f{}".format))
    smfpca.save_model(again := fitted(other, options, features), tmp_path)
    assert_allclose(again.components_, model.components_, atol=1e-7)
    assert_array_equal(again.subjects_.excluded, model.subjects_.excluded.iloc[order])
    for rows in (other, table.drop(columns="map")):
        found = associate_scores(smfpca.load_model(tmp_path), rows, **tests, n_permutations=99)
        assert_allclose(found[RESULTS], expected, 1e-4, 1e-6)


@quiet
@pytest.mark.parametrize("features", GRID, ids=list("abc"))
def test_the_command_does_not_matter(features, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, options, tests = study(features, 2, n=48)
    for name, values in table["map"].items():
        np.save(name, values)
    table.drop(columns="map").rename_axis("scan").to_csv("t.csv")
    nib.freesurfer.write_geometry("ball", *MESH, create_stamp="a")
    words = "fit t.csv --out out --maps {scan}.npy --mesh ball --n-components 2 --fwhm 20"
    words += f" --n-resamples 2 --covariates age --test {' '.join(tests['tested'])}"
    words += "".join(
        f" --{k.replace('_', '-')} {v}".removesuffix(" True")
        for k, v in options.items()
        if v not in (None, False, "auto")
    )
    words += " --shrinkage" * ("shrinkage" in features) + " --groups family" * (
        "families" in features
    )
    assert main(words.split()) == 0
    expected = associate_scores(fitted(table, options, features), table, **tests)
    assert_allclose(read("out/associations.tsv")[RESULTS], expected[RESULTS], 2e-3, 1e-4)


def test_visits_within_people_within_families():
    table, options, _ = study(features := {"visits", "dropout", "families"}, 0)
    model = fitted(table, options, features)
    effects = associate_scores(model, table, "session_id:age", n_permutations=9)
    assert effects.attrs["groups"] == "family"
    table["time"] = table.index.str[-1].astype(float)
    table = table.assign(score=model.scores_[:, 0], person=table.index.str[:6])
    mixed = smf.mixedlm("score ~ age + time", table, groups="person").fit()
    effects = associate_scores(model, table, "time", adjust="age", n_permutations=9)
    assert_allclose(effects.effect[0], mixed.params.time, rtol=1e-3)
    assert "random intercept" in str(model.generate_report(associations=effects))


def test_scaling_a_site_makes_no_interaction(rng):
    site, age = np.arange(2000) % 2, rng.normal(size=2000)
    maps = (age + 0.3 * rng.normal(size=2000))[:, None] + rng.normal(size=(2000, len(Z))) * (
        1 + site[:, None]
    )
    is_patient = rng.random(2000) < 0.2 + 0.6 * site
    table = pd.DataFrame({"map": list(maps), "site": site, "age": age, "patient": is_patient})
    model = SMFPCA(1, mesh=MESH, fwhm=20, adjust_scale="site", outliers="ignore").fit(table)
    table["score"] = model.scores_[:, 0]
    assert smf.ols("score ~ site + age * patient", table).fit().pvalues.iloc[-1] < 1e-10
    right = smf.ols("score ~ site * (age + patient) + age:patient", table).fit()
    (row,) = associate_scores(model, table, "age:patient", n_permutations=99).itertuples()
    assert_allclose(row.effect, right.params["age:patient[T.True]"])
    assert abs(row.standardized) < 0.05
    with pytest.raises(ValueError, match="is confounded with the effect of adjust_scale"):
        associate_scores(model, table, "age:site")


@pytest.mark.parametrize("count", [1, 2, 4])
def test_holes_in_one_group_move_no_effect(count, rng):
    table = pd.DataFrame({"patient": np.arange(400) % 2 == 1})
    second = 0.5 * rng.normal(size=400) + 0.75 * table.patient
    maps = (
        rng.normal(size=(400, 1))
        + np.outer(second, 3**0.5 * Z)
        + 0.5 * rng.normal(size=(400, len(Z)))
    )
    holed = np.where(np.outer(table.patient, Z > 0.5), np.nan, maps)
    whole, model = (
        SMFPCA(count, mesh=MESH, fwhm=20, outliers="ignore").fit(each) for each in (maps, holed)
    )
    expected, found = (
        associate_scores(m, table, "patient", n_permutations=9) for m in (whole, model)
    )
    assert_allclose(found.standardized.abs()[:2], expected.standardized.abs()[:2], atol=0.05)
    assert np.all(found.standardized.abs()[2:] < 0.25)
    new = associate_scores(whole, table.assign(map=list(holed)), "patient", n_permutations=9)
    assert_allclose(new.standardized[:2], expected.standardized[:2], atol=0.05)


def test_a_finding_that_another_variable_explains(rng):
    table = pd.DataFrame({"patient": np.arange(120) % 2 == 1})
    table["age"] = 1.5 * table.patient + rng.normal(size=120)
    maps = np.outer(table.age + rng.normal(size=120), Z) + 0.5 * rng.normal(size=(120, len(Z)))
    model, both = SMFPCA(1, mesh=MESH, fwhm=20).fit(maps), ["age", "patient"]
    with pytest.warns(InferenceWarning, match="'patient' is not significant once 'age'") as caught:
        effects = associate_scores(model, table, both, n_permutations=99)
    report = str(model.generate_report(associations=effects))
    assert len(caught) == 1
    assert "each in a separate regression" in report
    assert "To adjust them for each other" in report
    assert associate_scores(model, table, both, adjust=both).p_corrected.lt(0.05).tolist() == [
        True,
        False,
    ]


def cortex_like(rng, n):
    return (
        2.5 + 0.05 * rng.normal(size=(n, 4)) @ [X**0, X, Y, Z] + 0.08 * rng.normal(size=(n, len(Z)))
    )


def test_look_alikes_are_counted_across_sites(rng):
    maps = cortex_like(rng, 120) - np.outer(np.arange(120) % 20 < 3, 0.7 * np.exp(X - 1))
    maps[5] += np.where(X < 0, 0.8 * rng.normal(size=len(X)), 0)
    table = pd.DataFrame({"map": list(maps), "site": pd.Categorical(np.arange(120) // 20)})
    with pytest.warns(OutlierWarning):
        model = SMFPCA(2, mesh=MESH, fwhm=20, adjust="site", outliers="exclude").fit(table)
    assert np.flatnonzero(model.subjects_.excluded).tolist() == [5]


def test_visits_of_one_person_are_no_group(rng):
    maps = np.repeat(cortex_like(rng, 30), 4, axis=0) + 0.03 * rng.normal(size=(120, len(Z)))
    maps[:4] -= np.exp(2 * (X - 1))
    table = pd.DataFrame({"map": list(maps)}, [f"sub-{i // 4}_ses-{i % 4}" for i in range(120)])
    with pytest.warns(OutlierWarning):
        model = SMFPCA(1, mesh=MESH, fwhm=20).fit(table)
    assert np.flatnonzero(model.subjects_.flagged).tolist() == [0, 1, 2, 3]
    report = str(model.generate_report(bootstrap=quietly(bootstrap_components, model, table)))
    assert "driven by a single subject" in report
    assert "Interpret PC1 with caution" in report


def quietly(function, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*args, **kwargs)


def test_noise_that_is_smoothed_flat_is_unstable(rng):
    noise = rng.normal(size=(40, len(Z)))
    model = SMFPCA(1, mesh=MESH, fwhm=2000).fit(noise)
    with pytest.warns(InferenceWarning, match="Unstable components: PC1"):
        bootstrap_components(model, noise, n_resamples=40)
    assert "it left PC1 flat" in (report := str(model.generate_report()))
    assert "2e+03" not in report
    maps = noise + rng.normal(size=(40, 1))
    assert bootstrap_components(model.fit(maps), maps, n_resamples=40).stability > 0.95


@quiet
@pytest.mark.parametrize("size", [2, 10])
def test_adjusted_noise_is_neither_reliable_nor_reproducible(size, rng):
    people, found = pd.DataFrame({"set": pd.Categorical(np.arange(80) // size)}), []
    for one, other in rng.normal(size=(8, 2, 80, len(Z))):
        first, second, whole = (people.assign(map=list(m)) for m in (one, other, one + other))
        model = SMFPCA("auto", mesh=MESH, fwhm=15, adjust="set").fit(whole)
        reliability = smfpca.score_reliability(model, first, second, whole=whole)
        found.append([reliability.icc[0], model.reproducibility_[0]])
    assert np.all(np.mean(found, axis=0) < [0.1, 0.35])


@quiet
def test_a_resample_repeats_the_adjustment():
    table = study({"adjust"}, 0, n=45)[0].reset_index(drop=True)
    fit = SMFPCA(1, mesh=MESH, fwhm=20, adjust=["site", "age"], outliers="ignore").fit
    counts = np.random.RandomState(0).multinomial(45, np.full(45, 1 / 45), 8)
    drawn = (table.loc[table.index.repeat(each)].reset_index(drop=True) for each in counts)
    maps, ratios = zip(
        *((m.components_[0], m.explained_variance_ratio_) for m in map(fit, drawn)), strict=True
    )
    result = bootstrap_components(fit(table), table, n_resamples=8)
    assert_allclose(result.standard_error[0], np.std(maps, axis=0, ddof=1), rtol=1e-4)
    assert_allclose(
        result.explained_variance_ratio_interval[0], np.quantile(ratios, [0.025, 0.975]), 1e-5
    )


@pytest.mark.parametrize(("flags", "n"), [("", 59), ("--outliers warn", 60)])
def test_apply_treats_outliers_as_the_model_did(flags, n, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"map": list(cortex_like(rng, 110)), "age": rng.normal(size=110)})
    table.index = pd.Index([f"sub-{i}" for i in range(110)], name="participant_id")
    smfpca.save_model(SMFPCA(1, mesh=MESH, fwhm=20, outliers="exclude").fit(table[:60]), "model")
    for name, values in table["map"][50:].items():
        np.save(name, values * (10 if name == "sub-99" else 1))
    table[50:].age.to_csv("t.csv")
    assert (
        main(
            f"apply model t.csv --out out --maps {{participant_id}}.npy --test age {flags}".split()
        )
        == 0
    )
    assert read("out/associations.tsv").loc[0, ["n", "n_excluded"]].tolist() == [n, 60 - n]
    assert read("out/subjects.tsv").in_training.tolist() == [True] * 10 + [False] * 50
    assert (
        "10 of the 60 maps are of people in the training cohort: sub-50" in capsys.readouterr().err
    )


def test_dropout_causes_no_false_changes(rng):
    found = []
    for scores in rng.normal(size=(400, 100, 1)) + 0.8 * rng.normal(size=(400, 100, 2)):
        who, time = np.nonzero(np.c_[np.ones(100), scores[:, 0] > 0])
        matrix, drift = decorrelation(both := np.c_[time**0, time, scores[who, time]], who)
        both = matrix @ both
        found.append(SandwichTest(both[:, :2], 1, who, drift).approximate_p(both[:, 2]) < 0.05)
    assert 0.02 < np.mean(found) < 0.075


def test_visits_that_no_column_names_draw_a_caution(rng):
    scores = rng.normal(size=(160, 1)) + 0.1 * rng.normal(size=(160, 2))
    who, time = np.nonzero(np.c_[np.ones(160), scores[:, 0] > 0])
    maps = scores[who, time][:, None] + 0.2 * rng.normal(size=(len(who), len(Z)))
    model, table = (
        SMFPCA(1, mesh=MESH, fwhm=20).fit(maps),
        pd.DataFrame({"pid": who, "later": time > 0}),
    )
    with pytest.warns(InferenceWarning, match="If rows are repeated visits"):
        associate_scores(model, table, "later", groups="pid", n_permutations=99)


def test_scores_that_do_not_repeat_between_visits_are_doubtful(rng):
    table = pd.DataFrame(
        {"map": list(cortex_like(rng, 160))}, [f"sub-{i // 2}_ses-{i % 2}" for i in range(160)]
    )
    report = str(SMFPCA(1, mesh=MESH, fwhm=20).fit(table).generate_report(cohort=table))
    assert "with caution: its test-retest reliability between visits is low" in report


@pytest.mark.filterwarnings("ignore:The maps of site")
def test_a_small_site_with_an_offset_is_not_excluded(rng):
    maps = cortex_like(rng, 43) + 0.8 * (np.arange(43) < 3)[:, None]
    table = pd.DataFrame({"map": list(maps), "site": ["a"] * 3 + ["b"] * 40})
    model = SMFPCA(1, mesh=MESH, fwhm=20, adjust="site", outliers="exclude").fit(table)
    assert not model.subjects_.excluded.any()
