"""Maps and atlases that do not suit their mesh."""

import gzip

import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer
from nilearn.datasets import load_fsaverage_data
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from nilearn_smfpca import SMFPCA, RSFCMapper, load_surface_image, region_table
from nilearn_smfpca.inputs.geometry import as_geometry, template_file
from tests.dense import flat
from tests.writers import write_mgh


def coarse(kind, count):
    """Return fsaverage5's first vertices, which are a coarser mesh, and a real map on them."""
    coords = as_geometry(template_file("fsaverage5", "sphere", "left")).joined.coords[:count]
    values = load_fsaverage_data(data_type=kind).data.parts["left"][:count]
    return (coords, ConvexHull(coords).simplices), values


@pytest.mark.parametrize("kind", ["thickness", "curvature"])
@pytest.mark.parametrize("centred", [False, True])
def test_the_order_of_the_vertices(rng, kind, centred):
    mesh, values = coarse(kind, 2562)
    pattern = (values - values.mean()) / values.std()
    X = np.outer(rng.normal(size=30) if centred else np.ones(30), pattern)
    X += rng.normal(size=X.shape)
    model = SMFPCA(1, mesh=mesh, fwhm=20, outliers="ignore").fit(X)
    with pytest.warns(UserWarning, match="vertex order of this mesh"):
        model.fit(X[:, np.r_[:642, 642 + rng.permutation(1920)]])


def test_noise_and_a_coarse_mesh_raise_no_alarm(rng):
    mesh, values = coarse("curvature", 642)
    assert SMFPCA(1, mesh=mesh, fwhm=40).fit(values + rng.normal(0, 0.05, (30, 642))).n_components_
    model = SMFPCA(1, mesh=coarse("curvature", 2562)[0], fwhm=20, outliers="ignore")
    for count in (4, 10, 100):
        assert model.fit(rng.normal(size=(count, 2562)) * rng.lognormal(size=2562)).n_components_


@pytest.mark.parametrize("code", [0, -1])
def test_a_ragged_wall_is_cut_out_whole(brain, rng, code):
    depth = np.abs(brain.geometry.joined.coords[:, 0])
    is_wall = depth < rng.uniform(4, 6.5, (24, 1))
    X = np.where(is_wall, code, brain.X)
    with pytest.warns(UserWarning, match=f"border of the medial wall.*value, {code},"):
        model = SMFPCA(2, mesh=brain.mesh, fwhm=5).fit(X)
    expected = SMFPCA(2, mesh=brain.mesh, fwhm=5).fit(X * ~is_wall.any(axis=0))
    assert_allclose(model.components_, expected.components_, atol=1e-9)
    assert_allclose(model.transform(X), expected.scores_, atol=1e-7)


def test_zeros_that_are_values_stay(small, rng):
    lesions = small.X * (rng.random(small.X.shape) < 0.2)
    assert flat(SMFPCA(1, mesh=small.mesh, outliers="ignore").fit(lesions).mask_img_).all()


@pytest.mark.parametrize(
    "names",
    [
        {1: "L_a", 2: "R_a"},
        {1: "ctx-lh-a", 2: "ctx-rh-a"},
        {1: "7Networks_LH_Vis_1", 2: "7Networks_RH_Vis_1"},
        {1: "Precuneus_L", 2: "Precuneus_R"},
        pd.DataFrame({"index": [1, 2], "name": ["a", "b"], "hemi": ["L", "R"]}),
    ],
)
def test_names_on_the_wrong_side_are_reported(brain, names):
    model, atlas = SMFPCA(1, fwhm=5).fit(brain.imgs), np.repeat([1, 2], 162)
    assert len(region_table(model, atlas, labels=names)) == 2
    with pytest.warns(UserWarning, match=r"contradict the side.*\(on the right\)"):
        region_table(model, np.ones(324), labels=names)
    with pytest.warns(UserWarning, match="contradict the side"):
        RSFCMapper(1, atlas=3 - atlas, labels=names, mesh=brain.mesh).fit()


def test_gzipped_freesurfer_files(small, tmp_path):
    freesurfer.write_geometry(tmp_path / "lh.pial", *small.mesh, create_stamp="made")
    freesurfer.write_morph_data(tmp_path / "lh.thickness", small.X[0])
    write_mgh(tmp_path / "lh.area.mgz", small.X[:1])
    for path in list(tmp_path.iterdir()):
        path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    for name in ("lh.thickness.gz", "lh.area.mgz.gz"):
        img = load_surface_image(tmp_path / name, tmp_path / "lh.pial.gz")
        assert_allclose(flat(img), small.X[0], rtol=1e-6)
    assert_array_equal(img.mesh.parts["left"].faces, small.mesh[1])
    assert_allclose(img.mesh.parts["left"].coordinates, small.mesh[0], atol=1e-5)
