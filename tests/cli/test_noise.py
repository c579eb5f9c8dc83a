import json
from pathlib import Path

import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose

from nilearn_smfpca import load_surface_image, runs_from_fmriprep
from nilearn_smfpca.cli import main
from tests.cli.conftest import read
from tests.writers import write_cifti

FIT = ["fit", "maps", "--out", "out", "--n-components", "1", "--n-resamples", "10"]


def set_motion(subject, values):
    path = next(Path("prep", subject).rglob("*.tsv"))
    read(path).assign(framewise_displacement=values).to_csv(path, sep="\t", index=False)


@pytest.mark.parametrize("confounds", ["scrubbing", "none", "simple a_comp_cor_1"])
def test_the_user_decides_what_is_kept(study, capsys, confounds):
    set_motion("sub-00", np.where(np.arange(80) < 25, 0.4, 0.1))
    set_motion("sub-01", np.where(np.arange(80) < 10, 0.4, 0.1))
    flags = f"--fd-threshold 0.3 --min-minutes 2 --confounds {confounds}".split()
    assert main([*study, *flags]) == 0
    table = read("maps/participants.tsv").set_index("participant_id")
    assert "sub-00" not in table.index
    assert "1.83 minutes are kept" in read("maps/left_out.tsv").set_index("id").reason["sub-00"]
    assert "sub-00 is left out" in capsys.readouterr().err
    amounts = ["n_runs", "frames_kept", "minutes_kept", "mean_fd"]
    sidecar = json.loads(next(Path("maps/sub-01").rglob("*.json")).read_text())
    for found in (table.loc["sub-01"], sidecar):
        assert_allclose([found[name] for name in amounts], [1, 70, 70 / 30, 11 / 80])


def test_a_strategy_with_further_columns(study):
    plain, more = (
        runs_from_fmriprep("prep", space="fsLR", confounds=choice)[1][0][0]
        for choice in ("scrubbing", ["scrubbing", "a_comp_cor_7", "csf"])
    )
    assert list(more.confounds) == [*plain.confounds, "a_comp_cor_7"]
    assert list(more.sample_mask) == list(plain.sample_mask)


def test_one_brain_is_marked_as_noise_and_missing_halves_are_said(study, rest, brain, rng, capsys):
    for path in Path("prep").rglob("*.dtseries.nii"):
        frames = rng.integers(80, size=80)
        write_cifti(path, rest.series[0][frames], brain.cortex, cifti2.SeriesAxis(0, 2, 80))
    assert main([*study, "--confounds", "none", "--no-halves"]) == main(FIT) == 0
    assert "was not checked" in Path("out/report.html").read_text()
    assert "reliability" not in read("out/components.tsv")

    assert main([*study, "--confounds", "none"]) == main([*FIT, "--overwrite"]) == 0
    halves = tuple(sorted(Path("maps/sub-00").rglob("*halves*")))
    assert load_surface_image(halves, ("lh.pial", "rh.pial")).shape[1] == 2
    assert read("out/components.tsv").mostly_noise.tolist() == [True]
    assert "is mostly noise of the measurement" in capsys.readouterr().err
    assert "mostly noise" in Path("out/report.html").read_text()


def test_a_reliable_component_that_follows_motion(study, rest, capsys):
    for index, y in enumerate(rest.y):
        set_motion(
            f"sub-{index:02}", 0.2 + 0.02 * (y - np.mean(rest.y)) / np.std(rest.y) + index / 1e4
        )
    assert main([*study, "--confounds", "none"]) == main(FIT) == 0
    assert read("out/components.tsv").reliability[0] > 0.6
    assert "is associated with head motion" in capsys.readouterr().err
