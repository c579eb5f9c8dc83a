"""The flags, the output files and the columns of release 0.3.0 stay, and its folders open."""

import argparse
import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import cli
from tests.cli.conftest import ATLAS, read
from tests.test_release import DATA

STORED = DATA / "release_0.3.0"
FIT = "--n-components 2 --fwhm 5 --n-resamples 5 --test y --mesh lh.pial rh.pial"


def flags():
    (commands,) = (a for a in cli._parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{name} {action.option_strings[-1] if action.option_strings else action.dest}": {
            "nargs": action.nargs,
            "default": repr(action.default),
            "required": action.required,
            "choices": list(action.choices or []),
        }
        for name, parser in commands.choices.items()
        for action in parser._actions
    }


def outputs(study):
    """Run all three commands, and list each file with its columns."""
    assert cli.main(study) == 0
    assert cli.main(f"fit maps --out out --n-resamples 5 --fwhm 5 --test y {ATLAS}".split()) == 0
    assert cli.main(["apply", "out/model", "maps", "--out", "applied", "--test", "y"]) == 0
    return {
        path.as_posix(): list(read(path)) if path.suffix == ".tsv" else []
        for folder in ("maps", "out", "applied")
        for path in sorted(Path(folder).rglob("*.*"))
        if "sub-" not in path.name or "sub-00" in path.name
    }


@pytest.mark.parametrize("release", ["0.3.0", "0.4.0"])
def test_flags_stay(release):
    current = flags()
    for name, released in json.loads(
        (DATA / f"release_{release}" / "flags.json").read_text()
    ).items():
        now = current.pop(name)
        assert set(released.pop("choices")) <= set(now.pop("choices")), name
        assert now == released, name
    assert not any(each["required"] for each in current.values())


def test_files_and_columns_stay(study):
    current = outputs(study)
    for name, columns in json.loads((STORED / "outputs.json").read_text()).items():
        assert current[name][: len(columns)] == columns, name


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_released_folder_of_maps_opens(study, release):
    shutil.copytree(DATA / f"release_{release}" / "maps", "old")
    assert cli.main(f"fit old --out out {FIT}".split()) == 0
    expected = read(DATA / f"release_{release}" / "subjects.tsv")
    assert_allclose(
        read("out/subjects.tsv").filter(like="smfpca"), expected.filter(like="smfpca"), 1e-6
    )
    assert "Fisher-transformed" in Path("out/report.html").read_text("utf-8")
    assert ("reliability" in read("out/components.tsv")) == (release == "0.3.0")
