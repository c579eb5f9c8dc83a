"""Whole studies by the command, beside release 0.3.0 in the same run, and up to 40,000 subjects."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import freesurfer

from benchmarks.common import ROOT, cortex, joined, publish, realistic_cohort, released

BOTH = ("left", "right")


def smooth_modes(meshes: dict, n: int) -> np.ndarray:
    """Simulate 20 smooth modes whose SDs fall by 0.8 from 0.3, under white noise of SD 1."""
    random, coords = np.random.default_rng(0), joined(meshes).coords
    waves = np.cos(coords @ random.normal(0, 1 / 25, (3, 20)) + random.uniform(0, 2 * np.pi, 20))
    modes = np.linalg.qr(waves)[0].T * np.sqrt(len(coords)) * 0.3 * 0.8 ** np.arange(20)[:, None]
    X = random.standard_normal((n, len(coords)), np.float32)
    X += random.standard_normal((n, 20), np.float32) @ modes.astype(np.float32)
    return X


def write_study(folder: Path, meshes: dict, X: np.ndarray, flags: str = "") -> list[str]:
    """Write the meshes, a file per subject and side, and the table. Return the arguments."""
    folder.mkdir()
    for (side, mesh), maps in zip(meshes.items(), np.split(X, 2, axis=1), strict=True):
        freesurfer.write_geometry(folder / f"{side[0]}h.pial", *mesh)
        for index, values in enumerate(maps.astype(np.float32)):
            image = nib.MGHImage(values[:, None, None], np.eye(4))
            image.to_filename(folder / f"s{index}.{side[0]}h.mgh")
    ages = np.random.default_rng(1).uniform(20, 80, len(X))
    table = pd.DataFrame({"participant_id": [f"s{index}" for index in range(len(X))], "age": ages})
    table["site"] = np.array(list("abcd"))[np.arange(len(X)) % 4]
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)
    maps = ["--left", "{participant_id}.lh.mgh", "--right", "{participant_id}.rh.mgh"]
    mesh = ["--mesh", str(folder / "lh.pial"), str(folder / "rh.pial")]
    return ["fit", str(folder / "participants.tsv"), *maps, *mesh, "--test", "age", *flags.split()]


def run(source: Path, arguments: list[str], out: Path) -> dict[str, float]:
    """Run the command of the package in a folder, in a new process."""
    script = Path(__file__).with_name("one_study.py")
    command = [sys.executable, "-I", script, source, *arguments, "--out", out]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def agreement(old: Path, new: Path) -> str:
    """Compare two folders of results."""
    before, after = (pd.read_csv(each / "components.tsv", sep="\t") for each in (old, new))
    if len(before) != len(after):
        return f"{len(before)} components against {len(after)}"
    scores = [
        pd.read_csv(each / "subjects.tsv", sep="\t").filter(like="smfpca") for each in (old, new)
    ]
    return (
        f"{np.isclose(before.fwhm, after.fwhm).sum()} of {len(after)} widths equal; scores "
        f"correlate {scores[0].corrwith(scores[1]).abs().min():.6f}; stability within "
        f"{(before.stability - after.stability).abs().max():.0e}"
    )


def measured(name: str, meshes: dict, simulate: Callable, flags: str, is_compared: bool) -> dict:
    """Run one study, and the release on it too if it is to be compared."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        arguments = write_study(folder / "study", meshes, simulate(), flags)
        new = run(ROOT, arguments, folder / "new")
        count = len(pd.read_csv(folder / "new" / "components.tsv", sep="\t"))
        row = {"Study": name, "Components": count, **{k: f"{v:.3g}" for k, v in new.items()}}
        row["Report (MB)"] = f"{(folder / 'new' / 'report.html').stat().st_size / 1e6:.1f}"
        if is_compared:
            old = run(released("ccadd19", folder), arguments, folder / "old")
            row["Time over 0.3.0's"] = f"{new['All (s)'] / old['All (s)']:.2f}"
            print(f"0.3.0: {old}. {agreement(folder / 'old', folder / 'new')}")
    print(row, flush=True)
    return row


def cases() -> list[tuple]:
    """List the studies."""
    fine, coarse, biobank = (
        cortex("32k", BOTH),
        cortex("10k", BOTH),
        "--adjust site --n-components 10",
    )
    return [
        ("257 subjects, fsaverage5", coarse, partial(realistic_cohort, coarse, 257), "", True),
        ("491 subjects, both 32k sides", fine, partial(smooth_modes, fine, 491), "", True),
        *(
            (
                f"{n:,} subjects, fsaverage5",
                coarse,
                partial(smooth_modes, coarse, n),
                biobank,
                False,
            )
            for n in (4000, 40_000)
        ),
    ]


def main() -> None:
    """Publish the times. The largest study needs 4 GB of disk and 9 GB of memory."""
    publish("study", [measured(*case) for case in cases()])
