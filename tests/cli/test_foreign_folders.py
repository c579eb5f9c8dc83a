"""A folder may come from anyone: reading it changes nothing, and writing stays inside it."""

import itertools
import json
import os
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_array_equal

from nilearn_smfpca import SMFPCA, load_model, save_model
from nilearn_smfpca.cli import main
from nilearn_smfpca.formats import drafts
from tests.cli.test_faults import contents, fail_at, write_results


@pytest.fixture
def home(tmp_path):
    (tmp_path / "home").mkdir()
    (tmp_path / "home" / "notes").write_text("mine")
    (tmp_path / "home" / "journal.json").write_text("{}")
    return tmp_path / "home"


@pytest.mark.parametrize(
    ("name", "links"),
    [
        ("../home/notes", {}),
        ("HOME/notes", {}),
        ("..", {}),
        ("../../../home/notes", {}),
        ("way/notes", {"way": ""}),
        ("notes", {"DRAFT/files.old": ""}),
        ("bait", {"DRAFT/files.new": ""}),
        ("notes", {"DRAFT": ""}),
    ],
)
def test_no_draft_leads_outside_its_folder(tmp_path, home, name, links):
    before = contents(home)
    draft = tmp_path / "received" / f".smfpca-x@{drafts._machine()}@{os.getpid()}@0"
    for inner in ("files.new/way", "files.old", "home"):
        (draft / inner).mkdir(parents=True)
    for path in (draft.parent / "bait", draft / "home" / "notes", home / "notes"):
        path.write_text("mine")
        os.utime(path, ns=(0, 0))
    (draft / "journal.json").write_text(json.dumps({name.replace("HOME", str(home)): 0}))
    for name, target in links.items():
        shutil.rmtree(link := draft.parent / name.replace("DRAFT", draft.name), ignore_errors=True)
        link.symlink_to(home / target)
    write_results(draft.parent, "new", ["a"])
    assert contents(home) == before
    assert (draft.parent / "a").read_text() == "new"


@pytest.mark.parametrize("journal", [{"notes": 0}, {"kept": [], "added": ["notes"]}, [3]])
def test_a_journal_takes_back_only_what_its_draft_moved(home, journal):
    draft = home / f".smfpca-x@{drafts._machine()}@{os.getpid()}@0"
    (draft / "files.new").mkdir(parents=True)
    (draft / "journal.json").write_text(json.dumps(journal))
    write_results(home, "new", ["a"])
    assert (home / "notes").read_text() == "mine"


def test_results_are_not_written_through_a_link(tmp_path, home):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "images").symlink_to(home)
    with pytest.raises(PermissionError, match="notes lies outside"):
        write_results(tmp_path / "out", "new", ["images/notes"])
    assert (home / "notes").read_text() == "mine"


def test_a_map_is_not_withdrawn_through_a_link(study):
    assert main(study) == 0
    Path("maps/sub-01").rename("elsewhere")
    Path("maps/sub-01").symlink_to(Path("elsewhere").absolute())
    before = contents(Path("elsewhere"))
    shutil.rmtree("prep/sub-01")
    assert main(study) == 2
    assert contents(Path("elsewhere")) == before


def test_a_killed_save_loads_whole_and_loading_writes_nothing(small, tmp_path, monkeypatch):
    models = [SMFPCA(count, mesh=small.mesh, alpha=1).fit(small.X) for count in (1, 2)]
    counts = set()
    for step in itertools.count(1):
        save_model(models[0], (folder := tmp_path / str(step)) / "model")
        with monkeypatch.context() as patch:
            taken = fail_at(patch, step, lambda _, f=folder: shutil.copytree(f, f"{f}k"))
            save_model(models[1], folder / "model", overwrite=True)
        if len(taken) < step:
            break
        before, loaded = contents(Path(f"{folder}k")), load_model(f"{folder}k/model")
        assert contents(Path(f"{folder}k")) == before
        assert_array_equal(loaded.components_, models[loaded.n_components_ - 1].components_)
        counts.add(loaded.n_components_)
    assert counts == {1, 2}
