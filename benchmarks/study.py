"""Whole studies by the command, beside release 0.2.0 in the same run, and at ten times the size."""

import json
import subprocess
import sys
import tempfile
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
    return X + random.standard_normal((n, 20), np.float32) @ modes.astype(np.float32)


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


def main() -> None:
    """Publish the times, and print the comparison with the release."""
    fine, coarse, rows = cortex("32k", BOTH), cortex("10k", BOTH), []
    cases = [
        (
            "257 subjects, fsaverage5",
            coarse,
            lambda: realistic_cohort(coarse, 257),
            "--n-components 4",
            True,
        ),
        ("491 subjects, both 32k sides", fine, lambda: smooth_modes(fine, 491), "", True),
        (
            "491 subjects, fsaverage5",
            coarse,
            lambda: smooth_modes(coarse, 491),
            "--n-components 10",
            False,
        ),
        (
            "4,910 subjects, fsaverage5",
            coarse,
            lambda: smooth_modes(coarse, 4910),
            "--n-components 10",
            False,
        ),
    ]
    for name, meshes, simulate, flags, is_compared in cases:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            arguments = write_study(folder / "study", meshes, simulate(), flags)
            new = run(ROOT, arguments, folder / "new")
            count = len(pd.read_csv(folder / "new" / "components.tsv", sep="\t"))
            rows.append(
                {"Study": name, "Components": count, **{k: f"{v:.3g}" for k, v in new.items()}}
            )
            print(rows[-1], flush=True)
            if is_compared:
                old = run(released("c4b9d56", folder), arguments, folder / "old")
                ratios = ", ".join(
                    f"{key} {old[key]:.3g} ({old[key] / new[key]:.2f} times)" for key in old
                )
                print(f"0.2.0: {ratios}. {agreement(folder / 'old', folder / 'new')}", flush=True)
    publish("study", rows)
