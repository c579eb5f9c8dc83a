"""Whatever goes wrong while results are written, they are the old ones or the new, and whole."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from nilearn_smfpca import load_surface_image
from nilearn_smfpca.cli import main
from nilearn_smfpca.formats import drafts
from nilearn_smfpca.formats.drafts import clear_drafts, drafted
from tests.cli.conftest import read

STEPS = [(Path, name) for name in ("mkdir", "replace", "unlink", "write_text")]
STEPS += [(os, "link"), (shutil, "rmtree")]
FIT = ["fit", "maps", "--out", "out", "--n-components", "1", "--fwhm", "5", "--n-resamples", "5"]


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def fail_at(patch, step, fault):
    """Let one step of writing fail. Return the list of the steps taken."""
    taken = []
    for owner, name in STEPS:
        real = getattr(owner, name)

        def failing(*args, real=real, **kwargs):
            taken.append(args[0])
            if len(taken) == step:
                fault(args[0])
            return real(*args, **kwargs)

        patch.setattr(owner, name, failing)
    return taken


def disk_full(path):
    raise OSError(28, "No space left on device", str(path))


def interruption(path):
    raise KeyboardInterrupt


def write_results(folder, text, names):
    with drafted(folder, "job", replaces=["stale"]) as draft:
        for name in names:
            (draft / name).parent.mkdir(exist_ok=True)
            (draft / name).write_text(text)


@pytest.mark.parametrize("fault", [disk_full, interruption, "kill"])
def test_a_fault_at_each_step_of_a_draft(tmp_path, monkeypatch, fault):
    outcomes, names = [], ["a", "b/c", "b/d", "e/f"]
    for step in itertools.count(1):
        write_results(folder := tmp_path / str(step), "old", ["a", "b/c", "b/mine", "stale"])
        old, message = contents(folder), ""
        with monkeypatch.context() as patch:
            if fault == "kill":  # the folder is copied as a killed process would leave it
                taken = fail_at(patch, step, lambda _, f=folder: shutil.copytree(f, f"{f}k"))
            else:
                taken = fail_at(patch, step, fault)
            try:
                write_results(folder, "new", names)
            except (OSError, KeyboardInterrupt) as error:
                message = str(error)
        if len(taken) < step:
            break
        clear_drafts(folder := Path(f"{folder}k") if fault == "kill" else folder)
        assert contents(folder) in (old, dict.fromkeys(names, b"new") | {"b/mine": b"old"})
        assert ".smfpca" not in message
        outcomes.append(contents(folder) == old)
    assert len(outcomes) > 20
    assert set(outcomes) == {True, False}


@pytest.mark.parametrize("fault", [disk_full, interruption])
def test_a_fault_at_each_step_of_overwriting_maps(study, brain, monkeypatch, capsys, fault):
    one = [*study, "--participant-label", "01", "--confounds", "none"]
    assert main(one) == 0
    shutil.copytree("maps", "old")
    for step in itertools.count(1):
        with monkeypatch.context() as patch:
            taken = fail_at(patch, step, fault)
            main([*one, "--high-pass", "0.01", "--overwrite"])
        if len(taken) < step:
            break
        clear_drafts(Path("maps"))
        settings, sidecar = Path("maps/settings.json"), next(Path("maps/sub-01").rglob("*.json"))
        if '"high_pass": 0.01' in settings.read_text():
            assert '"high_pass": 0.01' in sidecar.read_text()
            assert load_surface_image(
                Path("maps", read("maps/participants.tsv")["map"][0]), brain.mesh
            )
        else:
            assert contents(Path("maps")) == contents(Path("old"))
        shutil.rmtree("maps")
        shutil.copytree("old", "maps")
    assert step > 30
    assert ".smfpca" not in capsys.readouterr().err


def test_a_draft_of_another_node_is_never_removed(tmp_path, monkeypatch):
    with drafted(tmp_path, "job") as draft:
        (draft / "a").write_text("first")
        with monkeypatch.context() as patch:
            patch.setattr("socket.gethostname", lambda: "another node")
            patch.setattr(drafts, "_PATIENCE", 0.3)
            write_results(tmp_path, "second", ["b"])  # which waits for its turn in vain
            refusal = pytest.raises(BlockingIOError, match="delete the hidden folder .smfpca-job")
            with refusal, drafted(tmp_path, "job", wait=False):
                pass
    assert contents(tmp_path) == {"a": b"first", "b": b"second"}


def test_another_node_takes_back_what_a_killed_job_left_half_moved(tmp_path, monkeypatch):
    write_results(folder := tmp_path / "out", "old", ["a", "b"])
    real = Path.replace

    def copy_before_the_last(path, target):
        if target.name == "b":
            shutil.copytree(folder, tmp_path / "killed")
        return real(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", copy_before_the_last)
        write_results(folder, "new", ["a", "b"])
    monkeypatch.setattr("socket.gethostname", lambda: "another node")
    monkeypatch.setattr(drafts, "_PATIENCE", 0)
    assert (tmp_path / "killed" / "a").read_text() == "new"
    clear_drafts(tmp_path / "killed")
    assert [(tmp_path / "killed" / name).read_text() for name in "ab"] == ["old", "old"]


def test_jobs_of_one_name_take_turns(tmp_path):
    def count(_):
        with drafted(tmp_path, "job") as draft:
            (draft / "n").write_text(str(int((tmp_path / "n").read_text()) + 1))

    (tmp_path / "n").write_text("0")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(count, range(20)))
    assert contents(tmp_path) == {"n": b"20"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [15, 9])
def test_real_jobs_that_overlap_or_are_ended(study, capsys, number):
    assert main(study) == main(FIT) == 0
    old, command = contents(Path("out")), [sys.executable, "-m", "nilearn_smfpca", *FIT]
    with subprocess.Popen([*command, "--overwrite"], stdout=subprocess.PIPE, text=True) as job:
        next(line for line in job.stdout if "bootstrap" in line)
        job.send_signal(signal.SIGSTOP)
        status = main([*FIT, "--overwrite"])
        job.send_signal(number)
        job.send_signal(signal.SIGCONT)
        job.communicate()
    assert (status, job.returncode) == (2, 143 if number == 15 else -9)
    assert "Another job is writing to out" in capsys.readouterr().err
    assert any(Path("out").glob(".smfpca-*")) == (number != 15)
    assert main(FIT) == 2
    assert contents(Path("out")) == old
