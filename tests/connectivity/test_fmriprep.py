import json
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from nilearn.interfaces.fmriprep import load_confounds_strategy
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import RSFCMapper, Run, runs_from_fmriprep
from tests.writers import write_cifti, write_gifti

pytestmark = pytest.mark.filterwarnings("ignore:Several sessions are pooled")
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


def touch(folder, *names, text="never read"):
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        for hemi in "LR":
            (folder / name.format(hemi)).write_text(text)


GIFTI, CIFTI = "hemi-{}_space-fsaverage5_bold.func.gii", "space-fsLR_den-91k_bold.dtseries.nii"
NEW, OLD = "desc-confounds_timeseries.tsv", "desc-confounds_regressors.tsv"


@pytest.mark.parametrize(
    ("space", "scans"),
    [
        ("fsaverage5", {"space-fsaverage5_hemi-{}.func.gii": OLD}),
        ("fsLR", {"bold.dtseries.nii": OLD}),
        ("fsaverage5", {"run-1_space-fsaverage5_hemi-{}_bold.func.gii": f"run-01_{NEW}"}),
        ("fsaverage5", {"hemi-{}_space-fsaverage_den-10k_bold.func.gii": NEW}),
        ("fsaverage5", {f"acq-mb_{GIFTI}": f"acq-mb_{NEW}", GIFTI: NEW}),
        ("fsLR", {f"echo-2_{CIFTI}": NEW, f"run-2_part-mag_{CIFTI}": f"run-2_part-mag_{NEW}"}),
    ],
)
def test_each_scan_gets_its_own_confounds_in_every_layout(tmp_path, rng, space, scans):
    session, expected = tmp_path / "elsewhere", []
    for image, table in scans.items():
        touch(session / "func", f"sub-01_task-rest_{image}")
        expected.append(pd.DataFrame(rng.normal(size=(20, 6)), columns=MOTION))
        expected[-1].to_csv(session / "func" / f"sub-01_task-rest_{table}", sep="\t", index=False)
    (subject := tmp_path / "out" / "fmriprep" / "sub-01").mkdir(parents=True)
    for name, target in [("ses-1", session), ("again", session), ("loop", subject)]:
        (subject / name).symlink_to(target)
    options = {"strategy": ["motion"], "motion": "full", "demean": False}
    _, [runs] = runs_from_fmriprep(tmp_path / "out", space=space, confounds=options)
    for run, table in zip(runs, expected, strict=True):
        assert_allclose(run.confounds[MOTION], table)
        assert_allclose(run.confounds.rot_z_derivative1_power2[1:], np.diff(table.rot_z) ** 2)


@pytest.mark.parametrize("strategy", ["simple", "scrubbing", "compcor"])
def test_named_strategies_equal_nilearns(data_dir, tmp_path, strategy):
    touch(folder := tmp_path / "sub-01", f"sub-01_task-rest_{CIFTI}")
    for path in data_dir.glob("formats/test-v21*"):
        shutil.copy(path, folder / path.name.replace("test-v21", "sub-01_task-rest"))
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        _, [[run]] = runs_from_fmriprep(tmp_path, space="fsLR", confounds=strategy)
        confounds, kept = load_confounds_strategy(str(run.img), strategy)
    assert_allclose(run.confounds, confounds, atol=1e-9)
    assert_array_equal(run.sample_mask, kept)


@pytest.mark.parametrize("interpolated", [False, True])
def test_xcp_d_is_censored_once_and_not_cleaned_again(rest, brain, tmp_path, interpolated):
    (folder := tmp_path / "xcp_d" / "sub-01" / "func").mkdir(parents=True)
    outliers, name = np.arange(80) % 9 == 4, "space-fsLR_den-91k_desc-{}_bold.dtseries.nii"
    for run, series in zip(["run-1_", "run-2_", ""], rest.series, strict=False):
        stem = f"{folder}/sub-01_task-rest_{run}"
        np.savetxt(
            stem + "outliers.tsv", outliers, "%d", header="framewise_displacement", comments=""
        )
        series = series if interpolated else series[~outliers]
        times = cifti2.SeriesAxis(0, 2, len(series))
        write_cifti(stem + name.format("denoised"), series, brain.cortex, times)
        write_cifti(stem + name.format("denoisedSmoothed"), series[::-1] ** 2, brain.cortex, times)
    _, subjects = runs_from_fmriprep(tmp_path, space="fsLR", confounds="scrubbing")
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh, output="array").fit()
    expected = mapper.transform([[Run(img, sample_mask=~outliers) for img in rest.imgs[:2]]])
    assert_allclose(mapper.transform(subjects), expected, atol=1e-6)
    with pytest.warns(UserWarning, match="denoised already"):
        assert_allclose(mapper.set_params(low_pass=0.1).transform(subjects), expected, atol=1e-6)


@pytest.mark.parametrize("confounds", [None, "all", MOTION, {"strategy": ["motion"]}])
def test_frames_that_are_not_steady_are_dropped(rest, brain, tables, tmp_path, confounds):
    table = tables[3].assign(non_steady_state_outlier00=1 * (np.arange(80) == 0))
    table["non_steady_state_outlier01"] = 1 * (np.arange(80) == 1)
    table.to_csv(next(tmp_path.rglob("sub-02*.tsv")), sep="\t", index=False)
    _, [[run]] = runs_from_fmriprep(tmp_path, subjects=["02"], confounds=confounds)
    assert_array_equal(run.sample_mask, np.arange(2, 80))
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh, low_pass=0.1, t_r=2, output="array").fit()
    expected = mapper.transform([Run(rest.series[0][2:].T, tables[3][2:])])
    assert_allclose(mapper.transform([Run(rest.imgs[0], table)]), expected, atol=1e-9)


@pytest.mark.parametrize("entity", ["rec", "desc", "smooth", "echo"])
def test_only_acquisitions_are_pooled_and_each_value_of_a_filter_counts(tmp_path, entity):
    names = [f"sub-01_task-rest_run-{run}_{entity}-{n}_{CIFTI}" for run in "123" for n in "12"]
    touch(tmp_path / "sub-01", *names)
    with pytest.raises(ValueError, match=f"several versions.*filters={{'{entity}': '1'}}"):
        runs_from_fmriprep(tmp_path, space="fsLR", confounds=None)
    filters = {entity: 2, "run": [1, "03", 7]}
    with pytest.warns(UserWarning, match="has the run 7"):
        _, [runs] = runs_from_fmriprep(tmp_path, space="fsLR", confounds=None, filters=filters)
    assert [run.img.name for run in runs] == [names[1], names[5]]


@pytest.mark.parametrize("sidecar", ['{"space2": ["fsaverage6"]}', '{"surface": "fsaverage6"}', ""])
def test_the_space_of_an_old_cifti_file_and_a_macs_hidden_files(tmp_path, sidecar):
    (folder := tmp_path / "sub-01").mkdir()
    path = folder / "sub-01_task-rest_bold.dtseries.nii"
    write_cifti(path, np.ones((2, 81924)), np.arange(81924) % 1000 == 0)
    path.with_suffix(".json").write_text(sidecar or "{}")
    touch(folder, f"._{path.stem}.json", f"._sub-01_task-rest_{NEW}", text="\0\5")
    assert runs_from_fmriprep(tmp_path, space="fsaverage6", confounds=None)[1][0][0].img == path
    with pytest.raises(ValueError, match="it has task-rest_space-fsaverage6"):
        runs_from_fmriprep(tmp_path, space="fsLR", confounds=None)


def test_a_run_with_nothing_left_is_left_out_by_name(rest, brain, tables, tmp_path):
    for path, table in zip(sorted(tmp_path.rglob("*.tsv")), tables, strict=True):
        table = table.assign(framewise_displacement=1.0 * ("run-1" in path.name), std_dvars=1)
        table.to_csv(path, sep="\t", index=False)
    options = {"confounds": {"strategy": ["scrub"]}, "filters": {"ses": 1}, "subjects": ["01"]}
    with pytest.warns(UserWarning, match="run-1.*censoring leaves 0 frames"):
        _, [[run]] = runs_from_fmriprep(tmp_path, **options)
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh, output="array").fit()
    with pytest.warns(UserWarning, match="run-2_hemi-L.*left out, as censoring leaves no frames"):
        found = mapper.transform([[rest.imgs[0], Run(run.img, sample_mask=[])]])
    assert_allclose(found, mapper.transform(rest.imgs[:1]))


def test_xcp_ds_own_record_of_what_it_censored(rest, brain, tmp_path):
    (logs := tmp_path / "sub-01" / "log" / "1").mkdir(parents=True)
    stem = f"{tmp_path}/sub-01/sub-01_task-rest_"
    write_cifti(f"{stem}space-fsLR_desc-denoised_bold.dtseries.nii", rest.series[0], brain.cortex)
    for settings in ("fd_thresh = 0.0\n", "fd_thresh = 0.3\noutput_interpolated = false\n"):
        (logs / "xcp_d.toml").write_text(settings)
        assert runs_from_fmriprep(tmp_path, space="fsLR")[1][0][0].sample_mask is None
    (logs / "xcp_d.toml").write_text("fd_thresh = 0.3\noutput_interpolated = true\n")
    with pytest.warns(UserWarning, match="No outliers.tsv"):
        runs_from_fmriprep(tmp_path, space="fsLR")
    frames = np.arange(80)
    outliers = {"framewise_displacement": frames == 4, "denoising": frames // 4 == 1}
    pd.DataFrame(outliers).astype(int).to_csv(f"{stem}outliers.tsv", sep="\t", index=False)
    assert_array_equal(
        runs_from_fmriprep(tmp_path, space="fsLR")[1][0][0].sample_mask, frames // 4 != 1
    )
