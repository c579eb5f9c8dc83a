"""The code that building the site does not run."""

import re
import runpy
from pathlib import Path

import nilearn.datasets
import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from nilearn_smfpca import datasets
from tests.dense import flat
from tests.writers import write_annot, write_gifti, write_mgh

ROOT = Path(__file__).parents[1]


@pytest.mark.filterwarnings("ignore:Unstable components")  # of eight subjects
def test_the_real_study_on_simulated_files_laid_out_as_nilearn_fetches_them(tmp_path, monkeypatch):
    cohort = datasets.make_resting_state(n_subjects=8, n_frames=200)
    ids, files = [f"A{index:08}" for index in range(8)], {"left": [], "right": []}
    for name, img in zip(ids, cohort.imgs, strict=True):
        (tmp_path / name).mkdir()
        for side, paths in files.items():
            path = tmp_path / name / f"{name}_{side}_preprocessed_fwhm6.gii"
            paths.append(str(write_gifti(path, img.data.parts[side].T)))
    table = pd.DataFrame({"Subject": ids, "Age": cohort.age})[::-1]
    nki = Bunch(func_left=files["left"], func_right=files["right"], phenotypic=table)
    seed = cohort.seed.data.parts["left"].astype(int)
    atlas = Bunch(labels=["Unknown", "G_precuneus"], map_left=seed, map_right=seed)
    monkeypatch.setattr(nilearn.datasets, "fetch_surf_nki_enhanced", lambda n_subjects: nki)
    monkeypatch.setattr(nilearn.datasets, "fetch_atlas_surf_destrieux", lambda: atlas)

    result = runpy.run_path(str(ROOT / "examples" / "real_precuneus_study.py"))
    assert result["ids"] == ids
    assert np.corrcoef(flat(result["model"].mean_img_), cohort.mean)[0, 1] > 0.7


def test_the_readme_example(tmp_path, monkeypatch):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    data = datasets.make_maps("fsaverage5", "bumps", n_samples=20, score_sd=[30])
    table = {"participant_id": range(20), "age": data.scores[:, 0] + np.arange(20)}
    table |= {"site": list("ab") * 10, "sex": list("ffmm") * 5, "group": list("xxxyy") * 4}
    pd.DataFrame(table).to_csv("participants.tsv", sep="\t", index=False)
    for side, maps in zip(("lh", "rh"), np.split(data.X, 2, axis=1), strict=True):
        write_annot(Path(f"{side}.aparc.annot"), np.arange(10242) % 3, {1: ("a", 1), 2: ("b", 2)})
        for index, row in enumerate(maps):
            Path(str(index)).mkdir(exist_ok=True)
            write_mgh(f"{index}/{side}.thickness.mgh", row[None])
    names = {}
    exec(code, names)
    assert names["model"].n_components_ == 1
    assert (names["effects"].p_corrected < 0.05).tolist() == [True, False]
    assert (tmp_path / "report.html").exists()
