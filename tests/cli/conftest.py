from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2, freesurfer

from tests.writers import write_cifti, write_gifti

SIGNALS = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + [
    "csf",
    "white_matter",
]


@pytest.fixture
def study(rest, brain, rng, tmp_path, monkeypatch):
    """Write an fMRIPrep folder, meshes and an atlas, and return the arguments of ``maps``."""
    monkeypatch.chdir(tmp_path)
    for index, series in enumerate(rest.series):
        (folder := Path("prep", f"sub-{index:02}", "func")).mkdir(parents=True)
        stem, times = f"{folder}/sub-{index:02}_task-rest", cifti2.SeriesAxis(0, 2, 80)
        write_cifti(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii", series, brain.cortex, times)
        table = pd.DataFrame(rng.normal(size=(80, 8)), columns=SIGNALS)
        table = table.assign(framewise_displacement=1.0 * (np.arange(80) == 30), std_dvars=1)
        table = table.join(pd.DataFrame(rng.normal(size=(80, 99))).add_prefix("a_comp_cor_"))
        table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)
    covariates = {
        "participant_id": [f"{i:02}" for i in range(12)],
        "y": rest.y,
        "=site": ["=1+1", "@b"] * 6,
    }
    pd.DataFrame(covariates)[::-1].to_csv("prep/participants.tsv", sep="\t", index=False)
    for side, mesh in brain.mesh.parts.items():
        freesurfer.write_geometry(f"{side[0]}h.pial", *mesh, create_stamp="created")
        write_gifti(f"{side[0]}h.atlas.gii", rest.atlas.data.parts[side][None])
    Path("names.tsv").write_text("index\tname\n2\t=front()\n3\tback\n")
    return f"maps prep --out maps --mesh lh.pial rh.pial --seed back --hemi left {ATLAS}".split()


ATLAS = "--atlas lh.atlas.gii rh.atlas.gii --labels names.tsv"


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"participant_id": str, "id": str})
