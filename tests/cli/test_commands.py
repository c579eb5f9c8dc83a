import re
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, RSFCMapper, load_model, load_surface_image, runs_from_fmriprep
from nilearn_smfpca.cli import main
from tests.cli.conftest import ATLAS, read
from tests.dense import flat

pytestmark = pytest.mark.filterwarnings("ignore:Unstable components")


def test_from_a_folder_to_the_results(study, rest, brain, capsys):
    assert main(study) == 0
    table = read("maps/participants.tsv")
    assert_allclose(table.y, rest.y)
    runs = runs_from_fmriprep("prep", space="fsLR", confounds="scrubbing")[1]
    maps = RSFCMapper(rest.seed, mesh=brain.mesh, detrend=True, output="array").fit_transform(runs)
    assert_allclose(
        flat(load_surface_image(Path("maps", table["map"][3]), brain.mesh)), maps[3], atol=1e-6
    )

    fit = f"fit maps/participants.tsv --out out --n-components 2 --n-resamples 20 {ATLAS}".split()
    assert main([*fit, "--test", "y", "'=site"]) == 0
    subjects = read("out/subjects.tsv")
    assert list(subjects.iloc[:, 0]) == list(table.participant_id)
    assert_allclose(subjects.smfpca0, SMFPCA(2, mesh=brain.mesh).fit(maps).scores_[:, 0], atol=1e-4)
    assert_allclose(load_model("out/model").scores_[:, 0], subjects.smfpca0)
    assert read("out/associations.tsv").p_corrected[0] < 0.01
    assert "'=front()" in set(read("out/regions.tsv").region)
    for path in Path().glob("[mo]*/*.tsv"):
        assert not re.search(r"(^|\t)[=@]", path.read_text(), re.MULTILINE)
    assert "scrubbing" in Path("out/report.html").read_text(encoding="utf-8")

    Path("out/images/mine.txt").touch()
    assert main(fit) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main([*fit, "--overwrite"]) == 0
    assert Path("out/images/mine.txt").exists()
    assert not Path("out/associations.tsv").exists()


def test_reruns_and_bad_subjects(study, capsys):
    def counts(*more, status=0):
        assert main([*study, *more]) == status
        return re.search(
            r"(\d+) mapped, (\d+) up to date, (\d+) failed", "".join(capsys.readouterr())
        ).groups()

    assert counts() == ("12", "0", "0")
    assert counts() == ("0", "12", "0")
    confounds = next(Path("prep/sub-02").rglob("*.tsv"))
    read(confounds).assign(csf=np.arange(80) % 7).to_csv(confounds, sep="\t", index=False)
    next(Path("prep/sub-05").rglob("*.nii")).write_bytes(b"broken")
    assert counts(status=1) == ("1", "10", "1")
    assert "sub-05" not in set(read("maps/participants.tsv").participant_id)
    assert main([*study, "--high-pass", "0.01"]) == 2
    assert "other settings (--high-pass)" in capsys.readouterr().err
    assert counts("--high-pass", "0.01", "--overwrite", "--participant-label", "01") == (
        "1",
        "0",
        "0",
    )
    assert list(read("maps/participants.tsv").participant_id) == ["sub-01"]


def test_a_job_array_writes_to_one_folder_at_once(study):
    jobs = [[*study, "--participant-label", f"{index:02}"] for index in range(12)]
    with ProcessPoolExecutor(3, get_context("spawn")) as pool:
        assert list(pool.map(main, jobs)) == [0] * 12
    assert len(read("maps/participants.tsv")) == 12


def test_errors_come_early_and_as_one_message(study, brain, capsys):
    ids = [f"{index:03}" for index in range(24)]
    pd.DataFrame({"id": ids, "age": brain.y, "same": 1}).to_csv("t.csv", index=False)
    for name in ids:
        Path(f"{name}_lh.gii").write_text("never read")
    fit = ["fit", "t.csv", "--out", "out", "--left", "{id}_lh.gii", "--mesh", "lh.pial"]
    for arguments, message in [
        ([*fit, "--test", "height"], "--test names ['height']"),
        ([*fit, "--test", "same"], "same for all"),
        ([*fit, "--test", "age", "--adjust", "age"], "cannot be tested"),
        ([*fit, "--atlas", "rh.atlas.gii"], "swapped"),
        (fit[:-2], "Give --mesh"),
        (fit, "Subject 000: "),
        ([*study, "--seed", "bak"], "Did you mean 'back'"),
        ([*study, "--task", "movie"], "No subject can be mapped"),
    ]:
        assert main(arguments) == 2
        error = capsys.readouterr().err
        assert error.startswith("smfpca: error: ")
        assert message in error
    assert not [*Path().glob("out/*"), *Path().glob("maps")]


@pytest.mark.parametrize("command", [[], ["maps"], ["fit"]])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    assert re.search(r"examples?:\n  smfpca", capsys.readouterr().out)
