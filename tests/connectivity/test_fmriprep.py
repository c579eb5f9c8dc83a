import json

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose

from nilearn_smfpca import RSFCMapper, Run, runs_from_fmriprep
from tests.writers import write_cifti, write_gifti

MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
SCANS = [
    "sub-01_ses-1_task-rest_run-1",
    "sub-01_ses-1_task-rest_run-2",
    "sub-01_ses-2_task-rest",
    "sub-02_task-rest",
]


@pytest.fixture
def tables(rest, brain, rng, tmp_path):
    """Write a derivatives tree, and return its confounds."""
    tables = []
    for scan, series in zip(SCANS, rest.series, strict=False):
        folder = tmp_path.joinpath(*scan.split("_task")[0].split("_"), "func")
        folder.mkdir(parents=True, exist_ok=True)
        for hemi, half in zip("LR", np.split(series, 2, axis=1), strict=True):
            write_gifti(folder / f"{scan}_hemi-{hemi}_space-fsaverage5_bold.func.gii", half)
            (folder / f"{scan}_hemi-{hemi}_space-fsaverage5_bold.json").write_text(
                json.dumps({"RepetitionTime": 1.5})
            )
        times = cifti2.SeriesAxis(0, 1.5, 80)
        write_cifti(
            folder / f"{scan}_space-fsLR_den-91k_bold.dtseries.nii", series, brain.cortex, times
        )
        tables.append(pd.DataFrame(rng.normal(size=(80, 7)), columns=[*MOTION, "csf"]))
        tables[-1].to_csv(folder / f"{scan}_desc-confounds_timeseries.tsv", sep="\t", index=False)
        (folder / f"{scan}_desc-confounds_timeseries.json").write_text("{}")
    (tmp_path / "sub-01.html").touch()
    return tables


@pytest.mark.parametrize("space", ["fsaverage5", "fsLR"])
@pytest.mark.parametrize("confounds", ["all", MOTION, {"strategy": ["motion"], "motion": "basic"}])
def test_a_tree_gives_the_maps_of_its_runs(rest, brain, tables, tmp_path, space, confounds):
    ids, subjects = runs_from_fmriprep(tmp_path, task="rest", space=space, confounds=confounds)
    assert ids == ["sub-01", "sub-02"]
    runs = [
        Run(img, table if confounds == "all" else table[MOTION], t_r=1.5)
        for img, table in zip(rest.imgs, tables, strict=False)
    ]
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh, low_pass=0.1, output="array")
    assert_allclose(
        mapper.fit_transform(subjects), mapper.transform([runs[:3], runs[3]]), atol=1e-5
    )


@pytest.mark.usefixtures("tables")
def test_what_is_left_out_is_reported(tmp_path):
    next(tmp_path.rglob("sub-02*hemi-R*.gii")).unlink()
    next(tmp_path.rglob("*run-2*.tsv")).unlink()
    (tmp_path / "sub-03").mkdir()
    with pytest.warns(UserWarning, match="left out: sub-02, sub-03") as caught:
        ids, subjects = runs_from_fmriprep(tmp_path)
    assert (ids, len(subjects[0])) == (["sub-01"], 2)
    for reason in (
        "right hemisphere is missing",
        "run-2_desc-confounds_timeseries.tsv",
        "sub-03: no run",
    ):
        assert reason in str(caught[0].message)
    with pytest.raises(ValueError, match="it has task-rest_space-fsLR"):
        runs_from_fmriprep(tmp_path, task="movie")


@pytest.mark.usefixtures("tables")
def test_versions_of_one_scan_are_not_taken_for_runs_and_nothing_is_read(tmp_path):
    other = tmp_path / "sub-02/func/sub-02_task-rest_space-fsLR_den-170k_bold.dtseries.nii"
    other.write_text("never read")
    with pytest.raises(ValueError, match="several versions"):
        runs_from_fmriprep(tmp_path, space="fsLR")
    _, [[run]] = runs_from_fmriprep(
        tmp_path, space="fsLR", subjects=["02"], filters={"den": "170k"}
    )
    assert run.img == other
