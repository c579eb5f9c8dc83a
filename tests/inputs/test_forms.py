"""The forms in which people hold maps and meshes."""

import itertools
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import fetch_surf_fsaverage
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nilearn_smfpca import SMFPCA, RSFCMapper, Run
from nilearn_smfpca.inputs.geometry import as_geometry
from nilearn_smfpca.plotting.panels import display_parts
from tests.writers import write_cifti, write_gifti, write_mgh


def test_every_form_of_a_cohort_gives_one_result(brain, tmp_path):
    X = brain.X.astype(np.float32)
    halves = np.split(X, 2, axis=1)
    files = [
        [write_gifti(tmp_path / f"{i}.{side}.gii", row[None]) for i, row in enumerate(half)]
        for side, half in enumerate(halves)
    ]
    stacks = tuple(write_mgh(tmp_path / f"{side}.mgh", half) for side, half in enumerate(halves))
    model = SMFPCA(2, mesh=tuple(tuple(part) for part in brain.mesh.parts.values()), fwhm=5)
    expected = model.fit_transform(X)
    for form in [
        list(zip(*files, strict=True)),
        np.array(files).T,
        {"left": files[0], "right": files[1]},
        [tuple(map(nib.load, pair)) for pair in zip(*files, strict=True)],
        list(zip(*halves, strict=True)),
        stacks,
        tuple(halves),
        [nib.MGHImage(row[:, None, None], np.eye(4)) for row in X],
        nib.load(write_cifti(tmp_path / "all.dscalar.nii", X, brain.cortex)),
    ]:
        assert_allclose(model.fit_transform(form), expected, atol=1e-6)


@pytest.mark.parametrize("names", [("lh", "rh"), ("a", "b")])
def test_a_pair_of_hemispheres_is_one_run(rest, brain, tmp_path, names):
    halves = np.split(rest.series[0], 2, axis=1)
    pair = tuple(write_mgh(tmp_path / f"{n}.mgh", h) for n, h in zip(names, halves, strict=True))
    seed = tuple(np.split(rest.seed, 2))
    mapper = RSFCMapper(seed, mesh=brain.mesh, output="array")
    expected = mapper.fit_transform(rest.imgs[:1])
    for X in ([pair], [Run(pair)], [[pair, pair]], {"left": pair[:1], "right": pair[1:]}):
        assert_allclose(mapper.fit_transform(X), expected, atol=1e-6)


@pytest.mark.parametrize(
    "X",
    [
        [object()] * 4,
        [[1, 2], [3]],
        np.ones(162),
        np.ones((4, 162, 2)),
        pd.DataFrame({"id": ["a", "b"], "x": 1.0, "y": 2.0}),
        sparse.eye(162),
        None,
    ],
)
def test_other_forms_get_the_list_of_accepted_ones(small, X):
    with pytest.raises((TypeError, ValueError), match="X must be an array of subjects by vertices"):
        SMFPCA(mesh=small.mesh).fit(X)


def test_meshes_that_cannot_carry_the_method(small):
    (coords, faces), corners = small.mesh, small.mesh[1].ravel()
    with pytest.raises(ValueError, match="960 duplicated vertices"):
        SMFPCA(mesh=(coords[corners], np.arange(960).reshape(-1, 3))).fit(small.X[:, corners])
    order = np.r_[0:162, faces[0]]
    with pytest.warns(UserWarning, match="6 duplicated vertices"):
        SMFPCA(mesh=(coords[order], np.r_[[[162, 163, 164]], faces[1:]])).fit(small.X[:, order])


@pytest.mark.filterwarnings("ignore:The mesh has .* triangles of zero area")
@pytest.mark.parametrize("height", 10.0 ** -np.arange(3, 12))
def test_slivers_of_any_height_leave_the_components(small, height):
    (coords, faces), moved = small.mesh, small.mesh[0].copy()
    for a, b, c in faces[::130]:
        moved[c] += (1 - height) * ((coords[a] + coords[b]) / 2 - coords[c])
    found, expected = (SMFPCA(mesh=(xyz, faces), fwhm=8).fit(small.X) for xyz in (moved, coords))
    assert np.abs(np.diag(np.corrcoef(found.components_, expected.components_), 3)).min() > 0.98


def test_another_fsaverage_from_nilearns_cache(tmp_path, monkeypatch):
    (tmp_path / "fsaverage6").mkdir()
    for name, path in fetch_surf_fsaverage("fsaverage5").items():
        if name != "description":
            shutil.copy(path, tmp_path / "fsaverage6" / f"{name}.gii.gz")
    monkeypatch.setenv("NILEARN_DATA", str(tmp_path))
    assert_array_equal(*(as_geometry(n).joined.coords for n in ("fsaverage6", "fsaverage5")))


def test_offline_the_error_says_what_to_do(monkeypatch):
    def offline(name):
        raise ConnectionError

    monkeypatch.setattr("nilearn_smfpca.inputs.geometry.fetch_surf_fsaverage", offline)
    with pytest.raises(OSError, match="'fsaverage6' is not in the cache.*NILEARN_DATA"):
        as_geometry("fsaverage6")


def test_fslr_from_templateflows_cache(data_dir, tmp_path, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    monkeypatch.setenv("TEMPLATEFLOW_AUTOUPDATE", "0")
    (tmp_path / "tpl-fsLR").mkdir()
    source = str(data_dir / "hcp_fslr32k" / "S1200.{}.{}_MSMAll.32k_fs_LR.surf.gii")
    for hemi, kind in itertools.product("LR", ["midthickness", "inflated"]):
        name = f"tpl-fsLR_den-32k_hemi-{hemi}_{kind}.surf.gii"
        shutil.copy(source.format(hemi, kind), tmp_path / "tpl-fsLR" / name)
    pytest.importorskip("templateflow")
    geometry = as_geometry("fsLR32k")
    shown = display_parts(as_geometry(geometry.polymesh()), None, None)["right"].mesh
    for mesh, kind in [(geometry.parts["right"], "midthickness"), (shown, "inflated")]:
        assert_array_equal(mesh.coords, nib.load(source.format("R", kind)).darrays[0].data)
