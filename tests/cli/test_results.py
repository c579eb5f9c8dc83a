"""The folder of results can be submitted as it is."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer
from numpy.testing import assert_allclose
from PIL import Image

from benchmarks.combinations import MESH, study
from nilearn_smfpca.cli import main
from tests.cli.conftest import read
from tests.writers import write_gifti

TESTS = ["--maps", "{participant_id}.func.gii", "--test", "age", "--n-permutations", "99"]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root, table = tmp_path_factory.mktemp("results"), study({"adjust", "exclusion"}, 0, n=100)[0]
    table = table.set_axis([f"sub-NDARINV{i:08}baselineYear1Arm1" for i in range(100)])
    for name, values in table.pop("map").items():
        write_gifti(root / f"{name}.func.gii", values[None])
    freesurfer.write_geometry(root / "lh.pial", *MESH)
    for name, rows in {"first": table[:60], "second": table[60:]}.items():
        rows.rename_axis("participant_id").to_csv(root / f"{name}.tsv", sep="\t")
    flags = [
        "--adjust",
        "site",
        "--n-components",
        "3",
        "--fwhm",
        "20",
        "--n-resamples",
        "20",
        "--outliers",
        "exclude",
    ]
    fit = ["fit", str(root / "first.tsv"), "--mesh", str(root / "lh.pial"), *TESTS, *flags]
    assert main([*fit, "--out", str(root / "out")]) == 0
    return root


def test_the_report_opens_with_a_brain_and_has_no_idle_parts(root):
    page = (root / "out" / "report.html").read_text()
    assert page.index('class="lead" alt="Effect of age"') < page.index("Summary")
    assert 'alt="Outliers beside the mean"' in page
    assert "Reliability" not in page
    assert str(root) not in page
    assert page.lower().count("unstable") == 1


def test_every_figure_is_a_file_for_print(root):
    titles = json.loads((root / "out" / "figures" / "figures.json").read_text())
    shown = re.findall('alt="(.*?)"', (root / "out" / "report.html").read_text())
    assert set(titles.values()) == set(shown)
    assert {"Effect_of_age.png", "Scores_against_age.png"} < set(titles)
    for name in titles:
        with Image.open(root / "out" / "figures" / name) as image:
            assert image.info["dpi"][0] == pytest.approx(300, abs=1)


def test_tables_are_explained_and_images_are_per_sd(root):
    for path in (root / "out").glob("*.tsv"):
        sidecar = json.loads(path.with_suffix(".json").read_text())
        assert list(sidecar) == list(read(path))
        copied = [name for name, own in sidecar.items() if "input table" in own["Description"]]
        assert copied == (["age", "site"] if path.stem == "subjects" else [])
    subjects = read(root / "out" / "subjects.tsv")
    assert_allclose(subjects.age, pd.read_csv(root / "first.tsv", sep="\t").age)
    unit, per_sd = (
        np.array(nib.load(root / "out" / "images" / f"{name}_hemi-L.func.gii").agg_data())
        for name in ("components", "components_per_sd")
    )
    sizes = subjects[~subjects.excluded][["PC1", "PC2", "PC3"]].std().to_numpy()
    assert_allclose(per_sd, unit * sizes[:, None], rtol=1e-5)


def test_a_replication_shows_the_discovery_from_the_model_alone(root, tmp_path):
    shutil.copytree(root / "out" / "model", tmp_path / "model")
    apply = [
        "apply",
        str(tmp_path / "model"),
        str(root / "second.tsv"),
        "--out",
        str(out := tmp_path / "out"),
    ]
    assert main([*apply, *TESTS]) == 0
    page, before = (out / "report.html").read_text(), read(root / "out" / "associations.tsv")
    assert f"in the discovery cohort (standardized β = {before.standardized[0]:+.2f}" in page
    assert "Interpret PC3 with caution. In the discovery cohort, it is unstable" in page
    Path(out / "figures" / "mine.png").touch()
    assert (out / "figures" / "Effect_of_age.png").exists()
    assert main([*apply, *TESTS[:2], "--overwrite"]) == 0
    assert (out / "figures" / "mine.png").exists()
    assert not list((out / "figures").glob("*age.png"))
