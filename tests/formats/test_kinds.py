"""Metadata, names of regions, sides, and the plainer formats."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel, GiftiMetaData
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import SMFPCA, RSFCMapper, load_surface_image, save_surface_image
from nilearn_smfpca.formats.hemispheres import side_of_name
from nilearn_smfpca.inputs.geometry import as_geometry
from tests import dense
from tests.dense import flat
from tests.writers import write_annot, write_cifti, write_gifti, write_obj

MESH = dense.sheet(5, 6)
BOTH = {"left": MESH, "right": MESH}


def gifti(path, *arrays, names=None):
    """Each array is (intent, values) or (intent, values, structure)."""
    image = GiftiImage()
    for intent, values, *structure in arrays:
        values = np.asarray(values, "i4" if intent in ("NODE_INDEX", "LABEL") else "f4")
        meta = GiftiMetaData(zip(["AnatomicalStructurePrimary"], structure, strict=False))
        image.add_gifti_data_array(GiftiDataArray(values, f"NIFTI_INTENT_{intent}", meta=meta))
    for key, name in (names or {}).items():
        image.labeltable.labels.append(GiftiLabel(key))
        image.labeltable.labels[-1].label = name
    image.to_filename(path)
    return path


def loaded(source, mesh=MESH):
    return flat(load_surface_image(source, mesh))


def region(seed, atlas, **options):
    mapper = RSFCMapper(seed, atlas=atlas, **{"mesh": MESH, **options}).fit()
    return np.flatnonzero(flat(mapper.seed_img_)).tolist()


def inside(mask):
    return np.flatnonzero(flat(RSFCMapper(mask=mask, mesh=MESH).fit().mask_img_)).tolist()


@pytest.mark.parametrize("count", [30, 12])
@pytest.mark.parametrize("one_array", [False, True])
def test_node_indices_place_the_values(tmp_path, rng, count, one_array):
    listed, values = rng.permutation(30)[:count], rng.integers(9, size=(count, 4))
    frames = [values] if one_array else values.T
    extras = [("RGBA_VECTOR", np.ones((count, 4))), ("LABEL", listed), ("VECTOR", values[:, :3])]
    arrays = [("NODE_INDEX", listed), *(("TIME_SERIES", each) for each in frames), *extras]
    expected = np.full((30, 4), np.nan)
    expected[listed] = values
    assert_array_equal(loaded(gifti(tmp_path / "a.gii", *arrays)), expected)


def test_sparse_masks_and_atlases_leave_the_rest_unlabelled(tmp_path):
    index = ("NODE_INDEX", [7, 3, 9])
    atlas = gifti(tmp_path / "a.gii", index, ("LABEL", [0, 1, 0]), names={0: "V1", 1: "V2", 2: ""})
    assert region("V1", atlas) == region(0, atlas) == [7, 9]
    assert inside(atlas) == [3, 7, 9]
    assert inside(gifti(tmp_path / "m.gii", index, ("SHAPE", [1, 1, 0]))) == [3, 7]
    for arrays, message in [
        ([("NODE_INDEX", [3, 3]), ("SHAPE", [1, 2])], "one distinct vertex"),
        ([("NODE_INDEX", [3, 30]), ("SHAPE", [1, 2])], "lists vertex 30"),
        ([index], "holds no maps"),
    ]:
        with pytest.raises(ValueError, match=message):
            loaded(gifti(tmp_path / "bad.gii", *arrays))


def test_one_gifti_file_with_both_sides(tmp_path):
    values = np.arange(60)
    whole = gifti(tmp_path / "a.gii", ("SHAPE", values, "CortexRightAndLeft"))
    halves = [("SHAPE", values[30:], "CortexRight"), ("SHAPE", values[:30], "CortexLeft")]
    for path in (whole, gifti(tmp_path / "b.gii", *halves)):
        assert_array_equal(loaded(path, BOTH), values)


@pytest.mark.parametrize("old", [False, True])
def test_an_annot_name_finds_its_own_region(tmp_path, old):
    table = {
        0: ("unknown", 25),
        1: ("a", 30),
        3: ("b", 40),
        7: ("c", 50),
        8: ("d", 60),
        9: ("e", 60),
    }
    path = write_annot(tmp_path / "lh.annot", np.repeat([25, 40, 45, 50, 0, 60], 5), table, old)
    assert region("b", path) == list(range(5, 10))
    assert region("c", path) == region(3 if old else 7, path) == list(range(15, 20))
    assert inside(path) == [*range(5, 10), *range(15, 20), *range(25, 30)]
    for seed, message in [("a", "is empty"), (-1, "is empty"), ("d", "Did you mean 'd or e'")]:
        with pytest.raises(ValueError, match=message):
            region(seed, path)


NAME_FILES = {
    "BIDS": "index\tname\tcolor\n1\tfirst\t#ff0000\n2\tsecond\t#00ff00\n",
    "XCP-D": "index\tlabel\tnetwork_label\n2\tsecond\tDMN\n1\tfirst\tn/a\n",
    "FreeSurfer": "#No. Label Name: R G B A\n\n0  Unknown 0 0 0 0\n2   second  9 9 9 0\n",
    "CSV": "id,label,hemisphere\n1,first,L\n2,second,L\n",
    "by side": "index;name;hemi\n1;second;R\n2;second;L\n1;first;L\n",
    "list": "background\nfirst\nsecond\n",
}


@pytest.mark.parametrize("kind", NAME_FILES)
def test_tables_of_names(tmp_path, kind):
    (path := tmp_path / "names.txt").write_text(NAME_FILES[kind])
    assert region("second", np.arange(30) // 10, labels=path) == list(range(20, 30))


def test_names_that_could_mislead_are_refused():
    atlas, table = np.arange(30) // 10, pd.DataFrame({"index": [1, 2], "label": ["a", "b"]})
    for labels in (table, table.set_index("index"), table.set_index("index").label):
        assert region("a", atlas, labels=labels) == list(range(10, 20))
    for labels, message in [
        (["a", "b"], "values 0 to 1, but the atlas has values up to 2"),
        (table[["label"]], "values 0 to 1"),
        (table.assign(index=1), "several names for the value 1"),
        (table.rename(columns={"label": "x"}), "labels needs a column"),
        ({"a": 1}, "whole values to names"),
    ]:
        with pytest.raises(ValueError, match=message):
            region("a", atlas, labels=labels)


SIDES_OF_NAMES = {
    "left": "lh.thickness 101lh.mgh s0_L.mgh s_LH_area.mgh L_area.gii S.L.area.32k_fs_LR.gii "
    "sub-RH_hemi-L_dir-RL_bold.gii native_rms_Left_30mm.txt thalamusLeft.gii lh/s0.mgh "
    "lh.seed_right.mgh mid_surface_rsl_left_81920.obj",
    "right": "101_rh2fsaverage5_20.mgh s0-R.mgh s0-rh.mgh right.gii s_hemi-right_x.gii",
    "unknown": "bright.mgh cleft_1.mgh copyright.mgh upright_2.mgh rhythm.mgh perirhinal.mgh "
    "entorhinal.label alh.mgh RH001.mgh sub-L_area.mgh sub-rh_x.gii corr_r.mgh R_squared.mgh "
    "L-dopa.mgh left_handed.mgh leftover.mgh task-left_x.gii a.32k_fs_LR.gii lh_rh.mgh lh.rh.mgh",
}


@pytest.mark.parametrize("side", SIDES_OF_NAMES)
def test_sides_in_names(side):
    assert [name for name in SIDES_OF_NAMES[side].split() if side_of_name(name) != side] == []


def test_sides_are_never_mixed_up(tmp_path, rng):
    names = ("a_left", "a_right", "plain")
    left, right, plain = (write_gifti(tmp_path / f"{n}.gii", rng.random((1, 30))) for n in names)
    for X, mesh, message in [
        ([(right, left)] * 5, BOTH, "swapped"),
        ([(plain, plain)] * 5, BOTH, "both hemispheres"),
        ([plain, left, right], MESH, "Subject 2.*swapped"),
        ([right] * 5, BOTH, r"give only mesh=\{'right'"),
    ]:
        with pytest.raises(ValueError, match=message):
            SMFPCA(mesh=mesh).fit(X)


@pytest.mark.parametrize("ending", ["func.gii", "dscalar.nii"])
def test_only_a_known_side_and_structure_is_written(tmp_path, rng, ending):
    X, surface = rng.normal(size=(9, 30)), ("POINTSET", MESH[0])
    image = nib.load(gifti(tmp_path / "thalamus_right.surf.gii", surface))
    image.add_gifti_data_array(GiftiDataArray(MESH[1].astype("i4"), "NIFTI_INTENT_TRIANGLE"))
    image.to_filename(tmp_path / "thalamus_right.surf.gii")
    for mesh, claim in [(MESH, []), (image, ["thalamusright"]), ({"left": MESH}, ["cortexleft"])]:
        img = SMFPCA(1, mesh=mesh, fwhm=2).fit(X).mean_img_
        (path,) = save_surface_image(img, tmp_path / f"out.{ending}", overwrite=True)
        text = path.read_bytes().decode("latin-1").lower().replace("_", "")
        assert re.findall("(?:cortex|thalamus)(?:left|right)", text) == claim
        assert_allclose(loaded(path, mesh), X.mean(axis=0), rtol=1e-6)


def test_plain_and_folded_files(tmp_path, rng):
    values = rng.normal(size=(30, 3))
    np.save(tmp_path / "a.npy", values.T)
    np.savetxt(tmp_path / "a.txt", values)
    pd.DataFrame(values).to_csv(tmp_path / "a.csv")
    nib.Nifti1Image(values[:, None, None], np.eye(4)).to_filename(tmp_path / "a.nii.gz")
    nib.Nifti2Image(values.reshape(10, 1, 3, 3, order="F"), None).to_filename(tmp_path / "a.nii")
    for path in tmp_path.iterdir():
        assert_allclose(loaded(path), values, err_msg=path.name)
    np.savetxt(tmp_path / "one.txt", values[:, 0])
    np.savetxt(tmp_path / "one.asc", np.c_[np.arange(30), MESH[0], values[:, 0]])
    for name in ("one.txt", "one.asc"):
        assert_allclose(loaded(tmp_path / name), values[:, 0])
    folded = np.arange(163842, dtype="f4").reshape(42, 47, 83, order="F")
    nib.MGHImage(folded, np.eye(4)).to_filename(tmp_path / "a.mgz")
    assert_array_equal(loaded(tmp_path / "a.mgz", dense.sheet(2, 81921)), np.arange(163842))


@pytest.mark.parametrize("colouring", [0, 1, 2])
def test_a_civet_surface(tmp_path, colouring):
    geometry = as_geometry(write_obj(tmp_path / "mid_right.obj", *MESH, colouring))
    assert_array_equal(geometry.parts["right"].coords, MESH[0])
    assert_array_equal(geometry.parts["right"].faces, MESH[1])


def test_cifti_index_maps_in_either_order(tmp_path, brain):
    image = nib.load(write_cifti(tmp_path / "a.dscalar.nii", brain.X, brain.cortex))
    image.header.matrix.append(image.header.matrix.pop(0))
    image.to_filename(tmp_path / "b.dscalar.nii")
    assert_array_equal(*(loaded(tmp_path / f"{n}.dscalar.nii", brain.mesh) for n in "ab"))
