"""P values and intervals in real designs, and repeated measures."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks import associations
from nilearn_smfpca import (
    SMFPCA,
    associate_scores,
    bootstrap_components,
    load_cohort,
    load_model,
    runs_from_fmriprep,
    save_model,
)
from tests.connectivity.test_fmriprep import CIFTI, touch


@pytest.fixture
def trial(small, rng):
    """15 people, each seen twice."""
    person, time = np.divmod(np.arange(30), 2)
    maps = small.X[person] + 0.3 * small.X[::-1] + np.outer(time, 3 * small.components[0])
    table = pd.DataFrame(
        {"participant_id": [f"sub-{each:02}" for each in person], "map": list(maps)}
    )
    table = table.assign(
        session_id=np.where(time, "ses-2", "ses-1"), age=rng.normal(size=15)[person]
    )
    table["arm"] = np.where(person < 6, "drug", "placebo")
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(table)
    return model, table.assign(score=model.scores_[:, 0])


@pytest.mark.parametrize("case", ["A small noisy group", "Twins"])
def test_the_family_wise_error_rate(case, monkeypatch):
    monkeypatch.setattr(associations, "N_PERMUTATIONS", 99)
    found = [associations.under_the_null(case, seed) for seed in range(2000, 2080)]
    ours, least_squares, coverage, warned = np.mean(found, axis=0)
    assert ours < 0.11 < least_squares
    assert coverage > 0.9
    assert not warned


def test_a_near_finding_in_a_small_group_with_skewed_scores_is_a_hint(small):
    table = pd.DataFrame({"group": ["a"] * 20 + ["b"] * 10})
    skewed = np.concatenate([stats.lognorm.ppf((np.arange(n) + 0.5) / n, 1) for n in (20, 10)])

    def p_at(scores, shift):
        X = np.outer(scores + shift * (table.group == "b"), small.components[0]) + 1e-3 * small.X
        model = SMFPCA(1, mesh=small.mesh, fwhm=5, outliers="ignore").fit(X)
        return associate_scores(model, table, "group").p_corrected[0]

    with pytest.warns(UserWarning, match="as skewed as PC1's.*'group'"):
        assert p_at(skewed, 1.4) < 0.05
    assert p_at(skewed, 0) > 0.05
    assert p_at(skewed, 6) < 0.005
    assert 0.005 < p_at(np.log(skewed), 1) < 0.05


def test_estimates_and_errors_equal_statsmodels_and_welchs(small, rng):
    table = pd.DataFrame({"dose": rng.lognormal(size=30), "sex": list("ffm") * 10})
    model = SMFPCA(1, mesh=small.mesh, fwhm=5).fit(small.X)
    table["score"] = model.scores_[:, 0]
    (row,) = associate_scores(model, table, "dose:sex").itertuples()
    theirs = smf.ols("score ~ dose * sex", table).fit(cov_type="HC2")
    design = theirs.model.exog
    maker = np.eye(30) - design @ np.linalg.pinv(design)
    halves = maker * np.linalg.pinv(design)[-1] / np.sqrt(np.diag(maker))
    values = np.linalg.eigvalsh(halves.T @ halves)
    quantile = stats.t.ppf(0.975, values.sum() ** 2 / np.sum(values**2))
    assert_allclose(row.effect, theirs.params.iloc[-1])
    assert_allclose(row.ci_high - row.effect, quantile * theirs.bse.iloc[-1])
    assert_allclose(row.standardized, row.effect * table.dose.std() / table.score.std())
    assert (row.variable, row.contrast) == ("dose:sex", "per unit by m vs f")

    (row,) = associate_scores(model, table.rename(columns={"sex": "a:b"}), "a:b").itertuples()
    welch = stats.ttest_ind(*(each for _, each in table.groupby("sex").score), equal_var=False)
    assert_allclose(row.ci_high - row.effect, np.ptp(welch.confidence_interval()) / 2, rtol=0.05)


def test_a_change_is_the_paired_t_test_also_beside_age(trial):
    model, table = trial
    effects = associate_scores(model, table, ["session_id", "age", "arm:session_id"])
    before, after = table.score[::2].to_numpy(), table.score[1::2].to_numpy()
    paired = stats.ttest_rel(after, before)
    assert effects.attrs["groups"] == "participant_id"
    assert_allclose(
        effects.loc[0, ["ci_low", "ci_high"]].astype(float), paired.confidence_interval()
    )
    assert_allclose(effects.standardized[0], effects.effect[0] / table.score.std())
    assert effects.p_permuted[0] == pytest.approx(paired.pvalue, abs=0.01)
    assert effects.p_corrected[0] < 3.5 * effects.p_permuted[0] < 0.1
    change = after - before
    assert_allclose(effects.effect[2], change[6:].mean() - change[:6].mean())


def test_with_dropouts_the_effect_is_a_mixed_models(trial):
    model, table = trial
    table = table.drop([1, 3, 5, 7])
    (row,) = associate_scores(model, table, "session_id").itertuples()
    mixed = smf.mixedlm("score ~ session_id", table, groups="participant_id").fit()
    assert_allclose([row.effect, row.standardized * table.score.std()], mixed.params.iloc[1], 1e-4)
    assert abs(row.effect / smf.ols("score ~ session_id", table).fit().params.iloc[1] - 1) > 0.15


def test_a_row_for_a_person_serves_all_visits(trial):
    model, table = trial
    people = table[::-2][["participant_id", "arm"]].reset_index(drop=True)
    found, expected = (associate_scores(model, each, "arm:session_id") for each in (people, table))
    assert_allclose(found[["effect", "ci_low", "n"]], expected[["effect", "ci_low", "n"]])


@pytest.mark.filterwarnings("ignore:Unstable components")
@pytest.mark.parametrize("by_name", [False, True])
def test_a_model_remembers_its_groups(trial, small, tmp_path, by_name):
    table = trial[1].rename(columns={"participant_id": "family"})
    groups = "family" if by_name else table.family.to_numpy()
    save_model(SMFPCA(1, mesh=small.mesh, fwhm=5).fit(table, groups=groups), tmp_path)
    model, bare = load_model(tmp_path), table.drop(columns="family")
    expected = associate_scores(model, table, "age", groups="family")
    for each in (bare, bare.drop(columns="map")):
        pd.testing.assert_frame_equal(associate_scores(model, each, "age"), expected)
    errors = [
        bootstrap_components(model, X, n_resamples=20, **options).standard_error
        for X, options in [(bare[::-1], {}), (table, {"groups": "family"})]
    ]
    assert_allclose(*errors, rtol=1e-4)
    with pytest.warns(UserWarning, match="fitted with groups, but they are not used"):
        associate_scores(model, bare.assign(map=list(small.X)), "age")


def test_too_few_are_warned_of(trial):
    model, table = trial
    with pytest.warns(UserWarning, match="Too few.*only 8 people"):
        associate_scores(model, table[:16], "session_id")
    with pytest.warns(UserWarning, match="Too few.*levels has only 3 people"):
        associate_scores(model, table[6:], "arm")


def test_only_the_very_same_map_is_no_second_visit(trial, small, rng):
    model, table = trial
    maps = np.repeat(small.X[:15], 2, axis=0) + 1e-7 * rng.normal(size=small.X.shape)
    assert not model.fit(table.assign(map=list(maps))).subjects_.flagged.any()
    maps[1] = maps[0]
    with pytest.warns(UserWarning, match="Subject 1: a copy of subject 0"):
        model.fit(table.assign(map=list(maps)))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("participant_id,session_id,age\nsub-01,ses-1,3\nsub-01,ses-2,3\nsub-02,ses-1,4", {}),
        ("id,wave,age\nsub-01,1,3\nsub-01,2,3\nsub-02,1,4", {"session_column": "wave"}),
        ("participant_id,age\nsub-01,3\nsub-02,4", {}),
    ],
)
def test_sessions_in_a_table_or_only_in_its_pattern(tmp_path, text, options):
    ids = ["sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1"]
    touch(tmp_path, *ids)
    (tmp_path / "t.csv").write_text(text)
    pattern = "{id}_ses-{wave}" if options else "{participant_id}_{session_id}"
    cohort = load_cohort(tmp_path / "t.csv", pattern, **options)
    assert list(cohort.index) == [path[-12:] for path in cohort["map"]] == ids
    assert list(cohort.participant_id) == ["sub-01", "sub-01", "sub-02"]
    assert list(cohort.age) == [3, 3, 4]
    assert cohort[options.get("session_column", "session_id")].nunique() == 2


def test_runs_by_session(tmp_path):
    touch(
        tmp_path / "sub-01",
        *(f"sub-01_ses-{s}_task-rest_run-{r}_{CIFTI}" for s, r in ["a1", "a2", "b1"]),
    )
    options = {"space": "fsLR", "confounds": None}
    ids, runs = runs_from_fmriprep(tmp_path, by_session=True, **options)
    assert (ids, list(map(len, runs))) == (["sub-01_ses-a", "sub-01_ses-b"], [2, 1])
    with pytest.warns(UserWarning, match="sessions are pooled.*sub-01.*by_session=True"):
        assert len(runs_from_fmriprep(tmp_path, **options)[1][0]) == 3
