"""Volumes, surfaces and atlases mean what their formats' documents say."""

import gzip
import struct

import nibabel as nib
import numpy as np
import pytest
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from nilearn_smfpca import SMFPCA, RSFCMapper, load_model, region_table, save_model
from nilearn_smfpca.exceptions import InputWarning
from nilearn_smfpca.formats import contents
from nilearn_smfpca.inputs.geometry import as_geometry
from tests.inputs.test_volumes import FILES, MIDDLE, PIAL, grid, sampled

AFFINE, PLACES = grid()
FIELD, EXPECTED = (np.float32(each @ [1, -2, 0.5] + 500) for each in (PLACES, MIDDLE))
RADII = np.linalg.norm((PLACES - [0, -18, 12]) / [70, 88, 68], axis=-1)
FACES = as_geometry("fsaverage5").joined.faces.astype("i4")
ATLAS = 1 + (PLACES[..., 0] > 0) + 2 * (PLACES[..., 1] > 0)
NAMES = ["Back_L", "Back_R", "Front_L", "Front_R"]


def volume(values, **options):
    return nib.Nifti1Image(np.float32(values), AFFINE, **options)


@pytest.fixture(scope="module")
def maps():
    random = np.random.default_rng(0)
    return random.normal(size=(6, 1)) * PIAL[:, 1] + random.normal(size=(6, len(PIAL)))


@pytest.fixture(scope="module")
def model(maps):
    return SMFPCA(1, mesh="fsaverage5", fwhm=20).fit(maps)


@pytest.mark.filterwarnings("ignore:.* of the cortex falls outside")
def test_background_is_decided_once_and_stored(tmp_path):
    gains, fit = np.linspace(1, 2, 6), SMFPCA(1, mesh={"left": "fsaverage5"}, fwhm=20).fit
    brains = [volume(gain * FIELD * (RADII < 1)) for gain in gains]
    patch = volume(1.5 * FIELD * (RADII < 1) * (PLACES[..., 1] > 20))
    save_model(fit(brains), tmp_path / "model")
    model = load_model(tmp_path / "model")
    # Alone, the patch is a thresholded map. For this model it is a brain with a part missing.
    assert np.mean(sampled(patch) == 0) > 0.5
    assert_allclose(model.transform([patch]), 0, atol=0.05 * model.scores_.std())
    assert "treated as background" in str(model.generate_report())
    patches = [volume(gain * patch.get_fdata()) for gain in gains]
    assert "treated as values" in str(fit(patches).generate_report())
    stated = SMFPCA(1, mesh={"left": "fsaverage5"}, fwhm=20, missing_values=0).fit(patches)
    assert "treated as background" in str(stated.generate_report())


@pytest.mark.parametrize("dtype", ["i2", "u1"])
def test_background_survives_scaled_integers(dtype, tmp_path):
    values = (FIELD - 480) * (RADII < 1)
    volume(values, dtype=dtype).to_filename(tmp_path / "z.nii")
    assert nib.load(tmp_path / "z.nii").get_fdata()[0, 0, 0] != 0
    with pytest.warns(InputWarning, match="stored as scaled integers"):
        errors = np.abs(sampled(tmp_path / "z.nii") - sampled(volume(values)))
    assert np.nanquantile(errors, 0.98) < np.ptp(values) / np.iinfo(dtype).max


def test_background_survives_a_spline():
    values = ndimage.shift(1.0 * (RADII < 0.95), [0.1, 0.05, 0.1], order=3)
    assert np.mean(values == 0) < 0.2
    with pytest.warns(InputWarning, match="resampled with splines"):
        assert np.nanquantile(sampled(volume(values)), 0.01) > 0.8


def test_skewed_values_are_no_ripple(rng):
    for values in (rng.normal(size=FIELD.shape) ** 2, np.where(RADII < 0.1, 1e4, 1.5)):
        twins = (volume(np.where(RADII < 1, values, outside)) for outside in (0, np.nan))
        assert_array_equal(*map(sampled, twins))


def test_an_unclear_background_is_asked_about():
    with pytest.warns(InputWarning, match="grey-matter mask, or the result of a threshold"):
        sampled(volume(FIELD * (PLACES[..., 1] > -5) * (RADII < 1)))


def test_percentages_are_no_atlas(model, rng):
    with pytest.warns(InputWarning, match="do not form patches"):
        region_table(model, volume(rng.integers(0, 101, FIELD.shape)))


def test_a_fit_of_volumes_leaves_out_the_wall():
    images = [volume(gain * FIELD) for gain in np.linspace(1, 2, 6)]
    used = np.concatenate(
        [*SMFPCA(1, mesh="fsaverage5", fwhm=20).fit(images).mask_img_.data.parts.values()]
    )
    thickness = np.concatenate(
        [nib.load(FILES[f"thick_{s}"]).agg_data() for s in ("left", "right")]
    )
    assert np.mean(used[thickness < 0.5]) < 0.02
    assert np.mean(used[np.abs(PIAL[:, 0]) > 35]) > 0.98
    assert 0.07 < np.mean(~used) < 0.09
    everywhere = np.ones(len(PIAL))
    own = SMFPCA(1, mesh="fsaverage5", fwhm=20, mask=everywhere).fit(images)
    assert np.all(own.components_ != 0)


def test_spaces_by_name(tmp_path):
    for space in ("MNI152NLin6Asym", "MNI305", "MNIColin27", "ICBM452AirSpace", "IXI549Space"):
        volume(FIELD).to_filename(path := tmp_path / f"sub-1_space-{space}_map.nii")
        assert_allclose(sampled(path), EXPECTED, atol=1e-3)
    for space in ("space-MNIInfant+2", "space-MNIPediatricAsym", "tpl-study", "space-Talairach"):
        volume(FIELD).to_filename(path := tmp_path / f"{space}_map.nii")
        with pytest.warns(InputWarning, match="not an adult MNI space"):
            sampled(path)


def test_forms_that_contradict_each_other():
    image, moved = volume(FIELD), AFFINE + np.pad([[9]], [(0, 3), (3, 0)])
    image.set_qform(moved, "scanner", update_affine=False)
    image.set_sform(AFFINE, "mni")
    assert_allclose(sampled(image), EXPECTED, atol=1e-3)
    for qform, code in [(moved, "mni"), (np.diag([-1, 1, 1, 1]) @ AFFINE, "scanner")]:
        image.set_qform(qform, code, update_affine=False)
        with pytest.warns(InputWarning, match="qform and an sform that contradict"):
            sampled(image)


@pytest.mark.parametrize(
    ("at", "values"),
    [(108, [0]), (108, [348]), (76, [0]), (80, [-6]), (112, [0, 7]), (112, [1, np.nan])],
    ids=["offset 0", "offset 348", "qfac 0", "negative size", "slope 0", "intercept NaN"],
)
def test_odd_header_values(at, values, tmp_path):
    (image := volume(FIELD)).set_qform(AFFINE, "mni")
    image.set_sform(None, 0)
    content = bytearray(image.to_bytes())
    struct.pack_into(f"{len(values)}f", content, at, *values)
    (path := tmp_path / "a.nii").write_bytes(content)
    assert_allclose(sampled(path), EXPECTED, atol=1e-3)
    if values == [0]:
        assert_allclose(sampled(nib.load(path)), EXPECTED, atol=1e-3)


def test_a_header_in_metres():
    image = nib.Nifti1Image(FIELD, np.diag([1e-3, 1e-3, 1e-3, 1]) @ AFFINE)
    image.header.set_xyzt_units("meter")
    assert_allclose(sampled(image), EXPECTED, atol=1e-3)
    (image := volume(FIELD)).header.set_xyzt_units("meter")
    with pytest.warns(InputWarning, match="implausible unit"):
        assert_allclose(sampled(image), EXPECTED, atol=1e-3)


def test_a_surface_is_sampled_with_its_c_ras(tmp_path):
    c_ras, faces = np.array([2.0, 18, -12]), FACES[:20480]
    footer = {"head": [2, 0, 20], "valid": "1", "filename": "a", "volume": [256] * 3}
    footer |= {"voxelsize": [1] * 3, "xras": [-1, 0, 0], "yras": [0, 0, -1], "zras": [0, 1, 0]}
    coords = np.float32(PIAL[:10242] - c_ras)
    nib.freesurfer.write_geometry(
        tmp_path / "lh.pial", coords, faces, "a", footer | {"cras": c_ras}
    )
    meta = GiftiMetaData({f"VolGeomC_{a}": str(x) for a, x in zip("RAS", c_ras, strict=True)})
    arrays = [GiftiDataArray(coords, "pointset", meta=meta), GiftiDataArray(faces, "triangle")]
    for mesh in (tmp_path / "lh.pial", GiftiImage(darrays=arrays)):
        assert_allclose(sampled(volume(FIELD), mesh), PIAL[:10242] @ [1, -2, 0.5] + 500, atol=1e-3)


@pytest.mark.parametrize(
    ("kind", "word"), [("infl", "inflated"), ("sphere", "spherical"), ("flat", "flat")]
)
def test_a_distorted_mesh_is_refused(kind, word):
    path = FILES[f"{kind}_left"]
    for mesh in (path, (path, FILES.pial_right), nib.load(path).agg_data()):
        with pytest.raises(ValueError, match=f"this mesh, which is {word}"):
            sampled(volume(FIELD), mesh)


def test_afni_with_a_factor_for_each_map(tmp_path):
    def write(view, scene):
        fields = {"DATASET_RANK": [3, 2], "DATASET_DIMENSIONS": FIELD.shape, "BRICK_TYPES": [1, 1]}
        fields |= {"SCENE_DATA": [scene], "BRICK_FLOAT_FACS": [0.1, 0.2], "DELTA": [-6.0, -6, 6]}
        fields["IJK_TO_DICOM_REAL"] = (np.diag([-1, -1, 1, 1]) @ AFFINE)[:3].ravel().tolist()
        blocks = ["type = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~"]
        for name, own in fields.items():
            kind, text = (
                "float" if isinstance(own[0], float) else "integer",
                " ".join(map(str, own)),
            )
            blocks.append(f"type = {kind}-attribute\nname = {name}\ncount = {len(own)}\n {text}")
        (path := tmp_path / f"a+{view}.HEAD").write_text("\n" + "\n\n".join(blocks) + "\n")
        shorts = np.round(10 * FIELD).astype("<i2").tobytes("F")
        (tmp_path / f"a+{view}.BRIK.gz").write_bytes(gzip.compress(2 * shorts))
        return path

    for source in (path := write("tlrc", 2), path.with_suffix(".BRIK.gz"), nib.load(path)):
        assert_allclose(sampled(source), EXPECTED[:, None] * [1, 2], atol=0.1)
    with pytest.raises(ValueError, match="native space"):
        sampled(write("orig", 0))


def test_claims_of_a_header(tmp_path, monkeypatch):
    whole, path = volume(FIELD).to_bytes(), tmp_path / "a.nii.gz"
    path.write_bytes(gzip.compress(whole[:-9000]) + gzip.compress(whole[-9000:]))
    assert_allclose(sampled(path), EXPECTED, atol=1e-3)
    path.write_bytes(gzip.compress(whole[:-9000]))
    with pytest.raises(ValueError, match=r"a\.nii\.gz is truncated .* expand to fewer"):
        sampled(path)
    volume(np.empty((*FIELD.shape, 0))).to_filename(path)
    with pytest.raises(ValueError, match=r"a\.nii\.gz is a volume of no frames"):
        sampled(path)
    nib.Nifti1Image(np.zeros((200, 200, 200), "u1"), AFFINE).to_filename(path)
    monkeypatch.setattr(contents, "available_bytes", lambda: 1e8)
    with pytest.raises(ValueError, match=r"a\.nii\.gz needs .* 0\.1 GB of memory is free"):
        sampled(path)


def test_a_probabilistic_atlas_is_refused(model):
    atlas = volume(np.stack([100 * (key == ATLAS) for key in (1, 2, 3)], axis=-1))
    with pytest.raises(ValueError, match="holds 3 maps, as a probabilistic"):
        region_table(model, atlas)
    for seed, own in [(100, atlas), (atlas, None), (1, np.ones((len(PIAL), 3)))]:
        with pytest.raises(ValueError, match="holds 3 maps"):
            RSFCMapper(seed, atlas=own, mesh="fsaverage5").fit()


@pytest.mark.parametrize(
    "line", ["{0} {1} 200{0}", "{0}\t{1}", "{0}|{1}|long name|1", "{0} {1} {0}"]
)
def test_scaled_labels_and_lists_of_names(line, model, tmp_path):
    nib.Nifti1Image(1.0 * ATLAS, AFFINE, dtype="i2").to_filename(path := tmp_path / "atlas.nii")
    assert np.any(nib.load(path).get_fdata() % 1)
    lines = [line.format(*each) for each in enumerate(NAMES, 1)]
    (tmp_path / "names.txt").write_bytes("\r\n".join(lines).encode())
    table = region_table(model, path, labels=tmp_path / "names.txt")
    assert table.equals(region_table(model, volume(ATLAS), labels=dict(enumerate(NAMES, 1))))


@pytest.mark.parametrize("name", ["Medial_wall", "unknown", "L_???", "corpuscallosum"])
def test_the_wall_is_no_region(name, model):
    table = region_table(model, 1 * (PIAL[:, 1] > 0), labels=[name, "front"])
    assert set(table.region) == {"front"}


def test_one_mesh_of_both_hemispheres(maps, model):
    merged = SMFPCA(1, mesh=(PIAL, FACES), fwhm=20).fit(maps)
    atlas = tuple(np.split(1 + (PIAL[:, 1] > 0), 2))
    ours, theirs = region_table(merged, atlas), region_table(model, atlas)
    assert_array_equal(ours[["hemi", "region"]], theirs[["hemi", "region"]])
    assert_allclose(ours.share, theirs.share, rtol=1e-6)
    assert_allclose(merged.transform([tuple(np.split(maps[0], 2))]), model.scores_[:1], rtol=1e-6)
    seed = RSFCMapper(2, atlas=atlas, hemi="right", mesh=(PIAL, FACES)).fit().seed_img_
    assert_array_equal(np.ravel(seed.data.parts["left"]), np.r_[0 * atlas[0], atlas[1] == 2])
