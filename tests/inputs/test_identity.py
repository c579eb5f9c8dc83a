"""Rows meet subjects by what is stated: IDs, persons and sessions, or else the position."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, associate_scores, load_cohort, load_model, save_model
from nilearn_smfpca.cli import main
from nilearn_smfpca.exceptions import InputWarning
from tests.cli.conftest import read, study  # noqa: F401

IDS = [f"sub-{number:02}" for number in range(30)]


def write(path, values):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    np.save(path, values)


def slope(model, table, name="y"):
    effects = associate_scores(model, table, name, n_permutations=9)
    return effects.effect[0], effects.n[0]


def expected(model, y, rows=slice(None)):
    y = np.asarray(y, float)[rows]
    return np.polyfit(y, model.scores_[rows, 0], 1)[0], len(y)


@pytest.fixture
def fit(small):
    return SMFPCA(1, mesh=small.mesh, fwhm=5).fit


@pytest.fixture
def visits(small, tmp_path, monkeypatch):
    """Ten people with three visits each, newest first."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame({"subject": np.repeat(IDS[:10], 3), "visit": [3, 2, 1] * 10})
    for row, values in zip(table.itertuples(), small.X, strict=True):
        write(f"{row.subject}/ses-0{row.visit}/lh.npy", values)
    return table.assign(y=small.scores[:, 0])


def test_no_other_column_is_tried(small, fit):
    model, twins = fit(pd.DataFrame({"map": list(small.X)}, IDS)), [f"{each}b" for each in IDS]
    y = np.r_[small.scores[:, 0], small.scores[:, 1]]
    table = pd.DataFrame({"participant_id": IDS + twins, "cotwin_id": twins + IDS, "y": y})[1:]
    assert_allclose(slope(model, table), expected(model, y, slice(1, 30)))
    with pytest.raises(ValueError, match="does not match the subjects"):
        slope(model, table.drop(columns="participant_id"))
    with pytest.raises(ValueError, match="index and its column of persons disagree"):
        slope(model, table.set_index("cotwin_id"))
    records = table.set_axis([f"record{number}" for number in table.index])
    assert_allclose(slope(model, records), slope(model, table))


def test_the_model_remembers_the_columns_of_its_cohort(visits, fit):
    cohort = load_cohort(visits, "{subject}/{visit}/lh.npy", session_column="visit")
    save_model(fit(cohort), "model")
    model, table = load_model("model"), visits.sample(frac=1, random_state=0, ignore_index=True)
    padded = table.assign(subject=table.subject.str[-1], visit="SES-00" + table.visit.astype(str))
    for form in (table, padded, table.set_index(["subject", "visit"])):
        assert_allclose(slope(model, form), expected(model, visits.y))
    assert_allclose(
        slope(model, table.query("visit == 2")), expected(model, visits.y, slice(1, 30, 3))
    )
    people = visits[::3].drop(columns="visit")
    assert_allclose(slope(model, people), expected(model, np.repeat(people.y, 3)))
    with pytest.raises(ValueError, match="IDs are repeated: sub-00_ses-3"):
        slope(model, pd.concat([visits, visits[:1]], ignore_index=True))


def test_no_session_is_invented(visits, small, fit):
    table = visits.rename(columns={"subject": "participant_id", "visit": "wave"})
    named = table.rename(columns={"wave": "session_id"})
    for X in (table, named):
        model = fit(X.assign(map=list(small.X)))
        with pytest.warns(InputWarning, match="by position.*no sessions"):
            assert_allclose(slope(model, table), expected(model, table.y))
        assert_allclose(slope(model, table.sort_values("y")), expected(model, table.y))
        with pytest.raises(ValueError, match="without a session that both state"):
            slope(model, table.sort_values("y", ignore_index=True))


def test_one_visit_each_meets_its_own_row_of_a_long_table(visits, small, fit):
    table = visits.rename(columns={"subject": "participant_id", "visit": "session_id"})
    rows = np.arange(0, 30, 3) + np.arange(10) % 3
    model = fit(table.assign(map=list(small.X)).iloc[rows].reset_index(drop=True))
    assert_allclose(slope(model, table), expected(model, table.y[rows]))


@pytest.mark.parametrize(
    "pattern", ["{subject}/{session_id}/lh.npy", "sub-{subject}/ses-{session_id}/*"]
)
def test_sessions_are_found_on_disk_under_any_spelling(visits, pattern):
    cohort = load_cohort(pd.DataFrame({"subject": [1, 2]}), pattern)
    assert list(cohort.index) == [f"{n}_ses-0{visit}" for n in (1, 2) for visit in (1, 2, 3)]
    assert cohort["map"].iloc[4] == str(Path("sub-02/ses-02/lh.npy").absolute())


def test_the_base_of_a_qdec_table_is_the_person(small, fit, tmp_path):
    lines = ["fsid fsid-base y"]
    for row, values in enumerate(small.X):
        lines.append(f"P{row // 3}_MR{row % 3} P{row // 3} {small.scores[row, 0]}")
        write(tmp_path / f"P{row // 3}_MR{row % 3}.long.P{row // 3}/lh.npy", values)
    (path := tmp_path / "long.qdec.table.dat").write_text("\n".join(lines))
    model = fit(cohort := load_cohort(path, "{fsid}.long.{fsid-base}/lh.npy"))
    assert cohort.index[4] == "P1_MR1"
    again = pd.read_csv(path, sep=" ")[:1:-1].reset_index(drop=True)
    assert_allclose(slope(model, again), expected(model, small.scores[:, 0], slice(2, 30)))
    by_hand = associate_scores(
        model, cohort.assign(participant_id=np.arange(30) // 3), "y", groups="participant_id"
    )
    pd.testing.assert_frame_equal(associate_scores(model, cohort, "y"), by_hand)


def test_an_nda_table(tmp_path):
    rows = [["collection_id", "subjectkey", "interview_age", "eventname"]]
    rows.append(
        ["collection_id", "The NDAR Global Unique Identifier", "Age in months", "The event"]
    )
    events = {"baseline_year_1_arm_1": "baselineYear1Arm1", "2_year_follow_up": "2YearFollowUp"}
    for key in ("0A1B", "1C2D"):
        for months, (event, session) in enumerate(events.items(), 110):
            rows.append(["2573", f"NDAR_INV{key}", months, event])
            write(tmp_path / f"sub-NDARINV{key}/ses-{session}/lh.npy", [0])
    (path := tmp_path / "abcd.txt").write_text(
        "".join("\t".join(f'"{c}"' for c in r) + "\n" for r in rows)
    )
    cohort = load_cohort(path, "sub-{subjectkey}/ses-{eventname}/lh.npy")
    assert cohort.interview_age.tolist() == [110, 111] * 2
    assert Path(cohort["map"].iloc[3]).parts[-3:-1] == ("sub-NDARINV1C2D", "ses-2YearFollowUp")


def test_sessions_files_override_the_person(visits):
    Path("participants.tsv").write_text("participant_id\tage\tsex\nsub-00\t10\tF\nsub-01\t20\tM\n")
    Path("sessions.json").write_text(json.dumps({"scanner": {"Levels": {"1": "a", "2": "b"}}}))
    Path("sub-00/sub-00_sessions.tsv").write_text(
        "session_id\tage\tscanner\nses-03\t14\t2\nses-1\t10.5\t1\nses-02\tn/a\t1\n"
    )
    with pytest.warns(InputWarning, match="No sessions.tsv has the age of sub-01_ses-01"):
        cohort = load_cohort("participants.tsv", "{participant_id}/{session_id}/lh.npy")
    assert_allclose(cohort.age, [10.5, np.nan, 14, 20, 20, 20])
    assert (list(cohort.scanner[:3]), cohort.scanner.dtype) == ([1, 1, 2], "category")
    with pytest.warns(InputWarning, match="sub-01_ses-03"):
        assert list(load_cohort("participants.tsv", "{participant_id}/ses-03/lh.npy").age) == [
            14,
            20,
        ]
    Path("long.tsv").write_text("participant_id\tsession_id\tage\nsub-00\t1\t7\nsub-00\t3\t9\n")
    cohort = load_cohort("long.tsv", "{participant_id}/{session_id}/lh.npy")
    assert (list(cohort.age), list(cohort.scanner)) == ([7, 9], [1, 2])


@pytest.mark.parametrize(
    ("flags", "ages"), [("--by-session", [10.5, np.nan]), ("--filter ses=1", [10.5])]
)
def test_the_maps_command_reads_sessions_files_and_codes(study, flags, ages):  # noqa: F811
    for path in list(Path("prep/sub-01/func").iterdir()):
        for session in ("01", "02"):
            Path(str(path).replace("_task", f"_ses-{session}_task")).write_bytes(path.read_bytes())
        path.unlink()
    Path("prep/sub-01/sub-01_sessions.tsv").write_text(
        "session_id\tage\nses-02\t-9\nses-01\t10.5\n"
    )
    command = [*study, "--participant-label", "1", *flags.split()]
    for more in (["--na-values", "age=-9"], []):  # a rerun remembers the codes
        assert main(command + more) == 0
        assert_allclose(read("maps/participants.tsv").age, ages)
        assert read("maps/participants.tsv").y.notna().all()


def test_a_row_of_another_visit_is_named(small, fit):
    table = pd.DataFrame({"map": list(small.X), "session_id": 1}, IDS)
    later = pd.DataFrame({"y": small.scores[:, 0], "session_id": "ses-02"}, IDS)
    with pytest.warns(InputWarning, match="sub-00.* are of another visit"):
        assert slope(model := fit(table), later) == pytest.approx(expected(model, later.y))
    assert slope(model, later.assign(session_id="01"))[1] == 30


def test_another_scan_of_a_person_is_not_taken(small, fit):
    scans = pd.DataFrame({"fsid-base": IDS, "y": small.scores[:, 0]}, [f"{e}_1" for e in IDS])
    model = fit(scans.assign(map=list(small.X)))
    mixed = scans.set_axis([*scans.index[:20], *(f"{each}_2" for each in IDS[20:])])
    assert slope(model, mixed) == pytest.approx(expected(model, scans.y, slice(20)))


def test_an_index_of_person_and_session(small, fit, visits):
    table = visits.rename(columns={"subject": "participant_id", "visit": "session_id"})
    table = table.assign(map=list(small.X)).set_index(["participant_id", "session_id"])
    model = fit(table)
    assert slope(model, table[::-1]) == pytest.approx(expected(model, visits.y))


def test_the_session_of_a_wildcard_is_that_of_the_file(small, tmp_path):
    for name in IDS[:3]:
        write(tmp_path / "ses-01_redo" / name / "ses-02" / "a.npy", small.X[0])
        (tmp_path / name).mkdir()
        (tmp_path / name / f"{name}_sessions.tsv").write_text("session_id\tage\n1\t51\n2\t62\n")
    pd.DataFrame({"participant_id": IDS[:3], "age": 50}).to_csv(tmp_path / "p.csv", index=False)
    cohort = load_cohort(tmp_path / "p.csv", "ses-01_redo/{participant_id}/ses-*/a.npy")
    assert cohort.age.tolist() == [62] * 3


def test_a_code_is_read_with_its_columns_decimals(small, tmp_path):
    for name in IDS[:3]:
        write(tmp_path / f"{name}.npy", small.X[0])
    (tmp_path / "p.csv").write_text("id,x\nsub-00,2.500\nsub-01,-9.000\nsub-02,0.250\n")
    assert_allclose(
        load_cohort(tmp_path / "p.csv", "{id}.npy", na_values=[-9]).x, [2.5, np.nan, 0.25]
    )


def test_doubtful_covariates_of_new_subjects(small):
    table = pd.DataFrame({"map": list(small.X), "age": np.arange(30.0) + 20, "wave": [1.0, 2] * 15})
    table["site"] = ["01", "02", "03"] * 10
    model = SMFPCA(1, mesh=small.mesh, fwhm=5, adjust=["wave", "site:age"], handle_unknown="ignore")
    model.fit(table)
    with pytest.warns(InputWarning, match="'age' has -999"):
        model.transform(table.assign(age=table.age.replace(20, -999)))
    with pytest.warns(InputWarning, match="'wave' counts as a number"):
        model.transform(table.assign(wave=3.0))
    with pytest.raises(ValueError, match=r"site='1', a level that was not seen in fit \(01"):
        model.transform(table.assign(site=table.site.astype(int)))
    with pytest.raises(ValueError, match="The model removed"):
        associate_scores(model, table, "site:age")
