"""Every example in the manual and the README runs, in a simulated study's folder."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from nilearn.datasets import load_sample_motor_activation_image

from nilearn_smfpca import datasets
from tests.cli.conftest import SIGNALS
from tests.dense import flat
from tests.writers import write_annot, write_mgh

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("doc/*.rst"))]
N, N_FRAMES, WORD = 20, 110, "[A-Za-z_]{2,}"


def examples(page):
    text = page.read_text("utf-8")
    blocks = re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL)
    blocks += re.findall(r"code-block:: (\w+)\n\n((?:   .*\n|\n)+)", text)
    return [(kind, textwrap.dedent(code)) for kind, code in blocks if "pip install" not in code]


def write_thickness(root, table, random):
    data = datasets.make_maps("fsaverage5", "bumps", n_samples=len(table), score_sd=[30])
    table["age"] = 50 + data.scores[:, 0] / 3 + random.normal(size=len(table))
    for name, row in zip(table.participant_id, data.X, strict=True):
        (root / name).mkdir()
        left, right = np.split(2.5 + row[None], 2, axis=1)
        write_mgh(root / name / "lh.thickness.mgh", left)
        write_mgh(root / name / "rh.thickness.mgh", right)
        for session in ("ses-1", "ses-2"):
            write_mgh(root / name / f"{session}.lh.mgh", left + random.normal(0, 0.1, left.shape))


def write_runs(root, ids, random):
    rest = datasets.make_resting_state(len(ids), N_FRAMES)
    left, right = (
        cifti2.BrainModelAxis.from_mask(np.ones(10242), f"cortex_{s}") for s in ("left", "right")
    )
    header = cifti2.Cifti2Header.from_axes((cifti2.SeriesAxis(0, 2, N_FRAMES), left + right))
    for name, img in zip(ids, rest.imgs, strict=True):
        (folder := root / "derivatives" / name / "func").mkdir(parents=True)
        cifti2.Cifti2Image(flat(img).T, header).to_filename(
            run := root / name / "rest.dtseries.nii"
        )
        os.link(run, folder / f"{name}_task-rest_space-fsaverage5_bold.dtseries.nii")
        table = pd.DataFrame(random.normal(size=(N_FRAMES, 9)), columns=[*SIGNALS, "cosine00"])
        table = table.assign(framewise_displacement=random.exponential(0.06, N_FRAMES), std_dvars=1)
        table.to_csv(
            folder / f"{name}_task-rest_desc-confounds_timeseries.tsv", sep="\t", index=False
        )
    seed = rest.seed.data.parts["left"]
    for name in ("lh.aparc", "rh.aparc", "lh.aparc.a2009s", "rh.aparc.a2009s"):
        write_annot(root / f"{name}.annot", 1 + seed, {1: ("rest", 1), 2: ("G_precuneus", 2)})
    lines = [f"{vertex} 0 0 0 0" for vertex in np.flatnonzero(seed)]
    (root / "lh.seed.label").write_text("\n".join(["#!ascii label", str(len(lines)), *lines]))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root, random = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    table = pd.DataFrame({"participant_id": [f"sub-{i + 1:02}" for i in range(2 * N)]})
    table["site"] = ["north", "south"] * (N // 2) + ["east"] * N
    table = table.assign(sex=list("ffmm") * 10, group=list("xxxyy") * 8, family=table.index // 2)
    write_thickness(root, table, random)
    write_runs(root, table.participant_id[:N], random)
    sessions = pd.DataFrame({"session_id": ["ses-1", "ses-2"]})
    visits = table[:N].rename(columns={"group": "arm"}).merge(sessions, "cross")
    for name, rows in {
        "participants": table[:N],
        "replication": table[N:],
        "visits": visits,
    }.items():
        rows.to_csv(root / f"{name}.tsv", sep="\t", index=False)
    (root / "subjects.txt").write_text("sub-01\nsub-02\n")
    shutil.copy(load_sample_motor_activation_image(), root / "contrast.nii.gz")
    return root


def test_no_example_escapes():
    assert sum(len(examples(page)) for page in PAGES) > 20
    for page in PAGES:
        assert not re.search(r"(?m)^(?!\s*\.\. ).*::$", page.read_text("utf-8")), page.name


@pytest.mark.filterwarnings("ignore::UserWarning")  # which a cohort this small earns
@pytest.mark.parametrize("page", filter(examples, PAGES), ids=lambda page: page.name)
def test_the_examples_run(page, folder, tmp_path, monkeypatch, capsys):
    shutil.copytree(folder, tmp_path / "study", copy_function=os.link)
    monkeypatch.chdir(tmp_path / "study")
    names = {}
    for kind, code in examples(page):
        if kind == "python":
            capsys.readouterr()
            exec(code, names)
        elif kind == "text":  # what the last example printed, whose numbers vary with the platform
            assert re.findall(WORD, capsys.readouterr().out) == re.findall(WORD, code)
        elif shutil.which("bash"):
            script = f'set -e; smfpca() {{ "{sys.executable}" -m nilearn_smfpca "$@"; }}\n{code}'
            subprocess.run(
                ["bash", "-c", script], check=True, env=os.environ | {"SLURM_ARRAY_TASK_ID": "2"}
            )
    if "effects" in names:
        assert (names["effects"].p_corrected < 0.05).tolist() == [True, False]
        assert "PC1 relates to age" in Path("report.html").read_text("utf-8")
