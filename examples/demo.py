"""A whole study on the command line, from a simulated fMRIPrep folder to a replication.

Usage: python examples/demo.py [output folder]
"""

import json
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.gifti import GiftiDataArray, GiftiImage

from nilearn_smfpca import datasets

N_FIRST, N_REPLICATION, N_FRAMES = 30, 20, 120
N_SUBJECTS = N_FIRST + N_REPLICATION
SIGNALS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + [
    "csf",
    "white_matter",
]


def write_gifti(path, rows):
    arrays = [GiftiDataArray(row.astype("f4"), encoding="GIFTI_ENCODING_B64BIN") for row in rows]
    GiftiImage(darrays=arrays).to_filename(path)


def simulate(root):
    """Write runs with motion spikes, their confounds, an atlas, and a table of participants."""
    cohort, random = datasets.make_resting_state(N_FIRST, N_FRAMES), np.random.default_rng(0)
    others = datasets.make_resting_state(N_REPLICATION, N_FRAMES, random_state=1)
    ids = [f"sub-{index + 1:02}" for index in range(N_SUBJECTS)]
    for subject, img in zip(ids, cohort.imgs + others.imgs, strict=True):
        (folder := root / "fmriprep" / subject / "func").mkdir(parents=True)
        moved, stem = (
            random.random(N_FRAMES) < random.uniform(0, 0.06),
            f"{folder / subject}_task-rest",
        )
        confounds = pd.DataFrame(random.normal(0, 0.02, (N_FRAMES, 8)), columns=SIGNALS)
        confounds = confounds.assign(framewise_displacement=0.1 + moved, std_dvars=1.0)
        confounds["cosine00"] = np.cos(np.pi * (np.arange(N_FRAMES) + 0.5) / N_FRAMES)
        confounds.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        for side, series in img.data.parts.items():
            spiked = series + 10 * np.outer(series.any(axis=1), moved)
            write_gifti(f"{stem}_hemi-{side[0].upper()}_space-fsaverage5_bold.func.gii", spiked.T)
    (root / "fmriprep" / "task-rest_bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    sites = ["north", "south"] * (N_FIRST // 2) + ["east"] * N_REPLICATION
    table = pd.DataFrame(
        {"participant_id": ids, "age": np.r_[cohort.age, others.age].round(), "site": sites}
    )
    table.to_csv(root / "participants.tsv", sep="\t", index=False)
    for side, mesh in cohort.mesh.parts.items():
        slabs = np.digitize(mesh.coordinates[:, 1], [-45, 0])
        write_gifti(
            root / f"{side[0]}h.atlas.gii", [np.where(cohort.seed.data.parts[side], 3, slabs)]
        )
    (root / "names.txt").write_text("back\nmiddle\nfront\nprecuneus\n")


def smfpca(arguments, root):
    print("\n$ smfpca", shlex.join(arguments), flush=True)
    subprocess.run(
        [Path(sysconfig.get_path("scripts"), "smfpca"), *arguments], cwd=root, check=True
    )


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "demo_output").absolute()
    atlas = ["--atlas", "lh.atlas.gii", "rh.atlas.gii", "--labels", "names.txt"]
    with tempfile.TemporaryDirectory() as root:
        print(f"Simulating {N_SUBJECTS} subjects' fMRIPrep outputs on fsaverage5")
        simulate(Path(root))
        seed = ["--seed", "precuneus", "--participants", "participants.tsv"]
        smfpca(["maps", "fmriprep", "--out", "maps", *seed, *atlas], root)
        table = pd.read_csv(Path(root, "maps", "participants.tsv"), sep="\t")
        for name, rows in (("first", table.site != "east"), ("east", table.site == "east")):
            table[rows].to_csv(Path(root, "maps", f"{name}.tsv"), sep="\t", index=False)
        study = ["--adjust", "site", "--test", "age", "--outliers", "exclude", "--unit", "z"]
        smfpca(["fit", "maps/first.tsv", "--out", str(out), *study, *atlas, "--overwrite"], root)
        again = ["--out", str(out / "replication"), "--adapt", "--test", "age", "--overwrite"]
        smfpca(["apply", str(out / "model"), "maps/east.tsv", *again], root)
