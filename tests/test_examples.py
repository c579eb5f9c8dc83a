"""The code that building the site does not run."""

import runpy
from pathlib import Path

import nilearn.datasets
import numpy as np
import pandas as pd
import pytest
from sklearn.utils import Bunch

from nilearn_smfpca import datasets
from tests.dense import flat
from tests.writers import write_gifti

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
