"""The folder of maps tells the truth, and the command speaks of flags."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, load_cohort
from nilearn_smfpca.cli import main
from nilearn_smfpca.cli.common import in_flags
from tests.cli.conftest import read
from tests.writers import write_cifti, write_mgh

FIT = ["fit", "maps", "--out", "out", "--n-components", "1", "--fwhm", "5", "--n-resamples", "5"]


def left_out():
    return read("maps/left_out.tsv").set_index("id")


def test_reruns_mend_maps_and_keep_columns(study, capsys):
    ages = pd.DataFrame({"id": [*range(1, 12), 77], "age": np.arange(12) - 3})
    ages.to_csv("ages.csv", index=False)
    assert main([*study, "--participants", "ages.csv", "--participant-label", "0", "1", "2"]) == 0
    assert left_out().what.to_dict() == {"77": "row of the table", "sub-00": "covariates"}
    assert re.search("no row for sub-00.*match no subject: 77", capsys.readouterr().err, re.DOTALL)
    read("maps/participants.tsv").assign(note=-1.5).to_csv(
        "maps/participants.tsv", sep="\t", index=False
    )
    path = next(Path("maps/sub-01").rglob("*map.dscalar.nii"))
    path.write_bytes((whole := path.read_bytes())[:-4] + b"oops")
    assert main(study) == 0
    assert "10 mapped, 2 up to date" in capsys.readouterr().out
    assert path.read_bytes() == whole
    table = read("maps/participants.tsv")
    assert_allclose(table.age, [np.nan, *ages.age[:11]])
    assert table.note.dropna().tolist() == [-1.5] * 3

    shutil.rmtree("prep/sub-03")
    path.unlink()
    assert main([*study, "--participant-label", "02"]) == 0
    assert "missing, damaged" in left_out().reason["sub-01"]
    assert main(study) == 0
    assert "no longer among the inputs" in left_out().reason["sub-03"]
    assert "sub-01" not in left_out().index
    assert len(read("maps/participants.tsv")) == 11


def test_sessions_a_lost_run_and_a_bad_subject(study, capsys):
    for path in list(Path("prep").glob("sub-*/func/*")):
        for session in "12":
            shutil.copy(path, str(path).replace("_task", f"_ses-{session}_task"))
        path.unlink()
    for path in Path("prep").glob("sub-*/func/*ses-2*.tsv"):
        read(path).assign(csf=np.arange(80) % 7).to_csv(path, sep="\t", index=False)
    read(path := next(Path("prep/sub-04").rglob("*ses-2*.tsv"))).drop(columns="std_dvars").to_csv(
        path, sep="\t", index=False
    )
    assert main(study) == 0
    assert re.search("pooled.*with --by-session", capsys.readouterr().err)
    sidecar = json.loads(next(Path("maps/sub-04").rglob("*.json")).read_text())
    assert re.search("ses-2.*std_dvars", sidecar["runs_left_out"][0])
    links = json.loads(Path("maps/dataset_description.json").read_text())["DatasetLinks"]
    _, name, inside = sidecar["Sources"][0].split(":")
    assert Path("maps", links[name], inside).samefile(
        next(Path("prep/sub-04").rglob("*ses-1*.nii"))
    )

    assert main([*study, "--by-session", "--overwrite"]) == 1
    table = read("maps/participants.tsv")
    assert (len(table), table.groupby("participant_id").y.nunique().max()) == (23, 1)
    assert main([*FIT, "--test", "session_id", "y:session_id"]) == 0
    assert read("out/subjects.tsv").iloc[1, 0] == "sub-00_ses-2"
    assert "clustered by participant_id" in Path("out/report.html").read_text(encoding="utf-8")


def test_a_folder_of_0_2_0_serves_a_fit_and_a_rerun(study, capsys):
    assert main(study) == 0
    for path in [Path("maps/settings.json"), *Path("maps").glob("sub-*/func/*.json")]:
        record = json.loads(path.read_text())
        released = list(record["settings"])[: list(record["settings"]).index("by_session")]
        old = {"settings": {name: record["settings"][name] for name in released}, "inputs": "x"}
        path.write_text(json.dumps(old | {"Sources": [str(Path("prep").absolute())]}))
    for path in [Path("maps/left_out.tsv"), *Path("maps").rglob("*halves*")]:
        path.unlink()
    assert main(FIT) == main([*study, "--participant-label", "01"]) == 0
    assert "1 mapped" in capsys.readouterr().out
    assert len(read("maps/participants.tsv")) == 12


def test_the_methods_state_only_what_was_done(study):
    assert main([*study, "--confounds", "none", "--participant-label", *"01234"]) == main(FIT) == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "Time series were detrended. " in page
    assert "too few to be screened" in page
    assert not re.search("one was flagged|Earlier components|regressed out", page)


@pytest.mark.parametrize("kind", ["pair", "cifti", "text"])
def test_a_stacked_file(brain, tmp_path, kind):
    pd.DataFrame({"id": np.arange(24)[::-1]}).to_csv(tmp_path / "t.csv", index=False)
    halves = zip(("lh", "rh"), np.split(brain.X, 2, axis=1), strict=True)
    np.savetxt(tmp_path / "all.txt", brain.X)
    maps = {
        "pair": tuple(write_mgh(tmp_path / f"{side}.all.mgh", half) for side, half in halves),
        "cifti": write_cifti(tmp_path / "all.dscalar.nii", brain.X, brain.cortex),
        "text": "all.txt",
    }[kind]
    with pytest.warns(UserWarning, match="assumed to be in the order"):
        cohort = load_cohort(tmp_path / "t.csv", maps)
    model = SMFPCA(2, mesh=brain.mesh, fwhm=5)
    assert_allclose(model.fit_transform(cohort), model.fit_transform(brain.X), atol=1e-4)
    with pytest.raises(ValueError, match="table's 23 rows, but it holds"):
        load_cohort(pd.DataFrame({"id": range(23)}), tmp_path / maps if kind == "text" else maps)


@pytest.mark.parametrize(
    ("python", "command"),
    [
        (
            "Set outliers='exclude'; or missing_values=0.",
            "Set --outliers exclude; or --missing-values 0.",
        ),
        ("Choose with filters={'den': '91k'}.", "Choose with --filter den=91k."),
        ("Give t_r. See subjects.tsv.", "Give --t-r. See subjects.tsv."),
        ("Give mesh={'left': ..., 'right': ...}, as mesh=.", "Give --mesh LEFT RIGHT, as --mesh."),
        ("/a/t_r/b, 't_r' and t_r.tsv have site='c'", "/a/t_r/b, 't_r' and t_r.tsv have site 'c'"),
    ],
)
def test_messages_name_flags(python, command):
    assert in_flags(python, {"outliers", "missing_values", "filter", "t_r", "mesh"}) == command


def test_ordinary_mistakes_give_one_message_without_python(study, capsys):
    assert main([*study, "--participant-label", "01", "02", "03", "04"]) == 0
    auto = ["fit", "maps", "--out", "out"]
    for arguments in [
        auto,
        [*auto, "--n-components", "1"],
        [*auto, "--n-components", "0"],
        [*FIT, "--n-components", "9"],
        [*FIT, "--n-jobs", "0"],
        [*FIT, "--test", "y:absent"],
        [*FIT, "--by-session"],
        [*FIT, "--out", "names.tsv"],
        ["fit", "absent", "--out", "out"],
        [*study, "--high-pass", "0.1", "--low-pass", "0.01", "--overwrite"],
        [*study, "--low-pass", "5", "--overwrite"],
        [*study, "--hemi", "right"],
        [*study[:7], "--seed", "back"],
        [*study, "--participants", "absent.tsv"],
    ]:
        capsys.readouterr()
        assert main(arguments) == 2
        error = capsys.readouterr().err
        assert not re.search(r"\w=|\w\(|\bX\b|\b(n_(?!runs)|t_r|\w+_pass)|None|\.smfpca", error), (
            error
        )


def test_what_bids_has_no_name_for_is_ignored(study):
    assert main(one := [*study, "--participant-label", "01", "--confounds", "none"]) == 0
    Path("maps/.bidsignore").write_text(Path("maps/.bidsignore").read_text() + "notes.txt\n")
    assert main(one) == 0
    rules = Path("maps/.bidsignore").read_text().split()
    files = [path for path in Path("maps").rglob("[!.]*") if path.is_file()]
    checked = {path.name for path in files if not any(map(path.match, rules))}
    assert checked == {"dataset_description.json", "participants.tsv"}
    assert len(rules) == len(set(rules))
    assert "notes.txt" in rules
