from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel.affines import apply_affine
from nilearn import datasets, surface
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

import nilearn_smfpca as smfpca
from nilearn_smfpca import SMFPCA, RSFCMapper, Run
from nilearn_smfpca.cli import main
from nilearn_smfpca.inputs.geometry import as_geometry

FILES = datasets.fetch_surf_fsaverage("fsaverage5")
PIAL, WHITE = (
    as_geometry((FILES[f"{k}_left"], FILES[f"{k}_right"])).joined.coords for k in ("pial", "white")
)
MIDDLE = (PIAL + WHITE) / 2
SPACE = "MNI152NLin2009cAsym"


def grid(size=6.0, axes=None, n=None):
    """Return an affine around the brain, and the position of each voxel."""
    n = n or int(222 / size)
    matrix = size * (np.eye(3) if axes is None else axes)
    affine = nib.affines.from_matvec(matrix, [0.3, -18, 12] - matrix @ np.full(3, (n - 1) / 2))
    return affine, apply_affine(affine, np.moveaxis(np.indices((n, n, n)), 0, -1))


def sampled(source, mesh="fsaverage5"):
    return np.concatenate(list(smfpca.load_surface_image(source, mesh).data.parts.values()))


@pytest.mark.parametrize(
    "axes",
    [
        np.eye(3),
        np.eye(3)[[2, 0, 1]],
        np.diag([-1, 1, -1]),
        Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix(),
    ],
    ids=["plain", "permuted", "flipped", "oblique"],
)
@pytest.mark.parametrize("name", ["", "a.nii.gz", "a.nii", "a.mgz", "a.img"])
def test_a_linear_field_is_exact(axes, name, tmp_path):
    affine, places = grid(axes=axes)
    source = nib.Nifti1Image((places @ [1, -2, 0.5]).astype("f4"), affine)
    if name:
        nib.save(source, source := tmp_path / name)
    assert_allclose(sampled(source), MIDDLE @ [1, -2, 0.5], atol=2e-4)
    assert_allclose(sampled(source, FILES.pial_left), PIAL[:10242] @ [1, -2, 0.5], atol=2e-4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_real_map_agrees_with_nilearn_inside_the_brain():
    image = nib.load(datasets.load_sample_motor_activation_image())
    brain = nib.Nifti1Image(1.0 * (image.get_fdata() != 0), image.affine)
    theirs, inside = (
        surface.vol_to_surf(each, FILES.pial_left, inner_mesh=FILES.white_left)
        for each in (image, brain)
    )
    assert np.mean(inside > 1 - 1e-9) > 0.3
    assert_allclose(sampled(image)[:10242][inside > 1 - 1e-9], theirs[inside > 1 - 1e-9], atol=1e-5)


@pytest.mark.parametrize("outside", [np.nan, 0])
def test_what_is_outside_the_brain_dilutes_nothing(outside):
    affine, places = grid()
    values = sampled(nib.Nifti1Image(np.where(places[..., 1] < 40, 5.0, outside), affine))
    assert_allclose(values[np.isfinite(values)], 5)
    assert np.isnan(values[MIDDLE[:, 1] > 50]).all()
    assert np.isfinite(values[MIDDLE[:, 1] < 35]).all()


def test_an_atlas_takes_the_commonest_label():
    affine, places = grid()
    values = sampled(nib.Nifti1Image(np.where(places[..., 1] < 0, 2, 40).astype("i2"), affine))
    is_clear = np.abs(MIDDLE[:, 1]) > 7
    assert set(values) == {2, 40}
    assert_array_equal(values[is_clear], np.where(MIDDLE[is_clear, 1] < 0, 2, 40))


def test_signs_of_another_space(tmp_path):
    affine, places = grid()
    data = places[..., 0].astype("f4")
    for name in ("sub-1_space-T1w_stat.nii", "sub-1_task-rest_desc-preproc_bold.nii"):
        nib.Nifti1Image(data, affine).to_filename(tmp_path / name)
        with pytest.raises(ValueError, match="native space"):
            sampled(tmp_path / name)
    nib.Nifti1Image(data, np.diag([6.0, 6, 6, 1])).to_filename(
        path := tmp_path / "a_space-Odd_z.nii"
    )
    with pytest.warns(UserWarning, match="of the cortex falls outside.*the space Odd"):
        sampled(path)
    (bare := nib.Nifti1Image(data, None)).header.set_zooms((6, 6, 6))
    with pytest.warns(UserWarning, match="no orientation"):
        sampled(bare)
    nib.AnalyzeImage(data, affine).to_filename(tmp_path / "old.img")
    with pytest.warns(UserWarning, match="Analyze file, which does not say which side is left"):
        sampled(tmp_path / "old.hdr")


def test_a_stack_with_a_mask_through_fit_and_saving(rng, tmp_path):
    affine, places = grid()
    scores, inside = rng.normal(size=12), places[..., 2] < 50
    maps = np.sin(places[..., 1:2] / 30) * scores + 0.01 * rng.normal(size=(*inside.shape, 12))
    maps[~inside] = 1e3 * rng.normal(size=12)
    nib.Nifti1Image(maps.astype("f4"), affine).to_filename(tmp_path / "all.nii.gz")
    with pytest.warns(UserWarning, match="order of the table's rows"):
        cohort = smfpca.load_cohort(
            pd.DataFrame({"id": list("abcdefghijkl")}), tmp_path / "all.nii.gz"
        )
    mask = nib.Nifti1Image(inside.astype("u1"), affine)
    model = SMFPCA(1, mesh="fsaverage5", mask=mask, fwhm=10, outliers="ignore").fit(cohort)
    assert abs(np.corrcoef(model.scores_[:, 0], scores)[0, 1]) > 0.9999
    smfpca.save_model(model, tmp_path / "model")
    loaded = smfpca.load_model(tmp_path / "model")
    assert_allclose(loaded.transform(tmp_path / "all.nii.gz"), model.scores_, atol=1e-6)
    assert "coarser than surface registration" in loaded.generate_report().get_standalone()


@pytest.fixture
def run(rng):
    affine, places = grid(8)
    data = 100 + rng.normal(size=(*places.shape[:3], 40)).astype("f4")
    return nib.Nifti1Image(data, affine), places


@pytest.mark.parametrize("form", ["sphere", "mask", "atlas"])
def test_a_deep_seed_uses_the_voxels(run, form):
    image, places = run
    centre, (fine, fine_places) = np.array([-20, -18, 4]), grid(4, np.diag([-1, 1, 1]), 55)
    inside = np.linalg.norm(places - centre, axis=-1) <= 11
    seed, options = tuple(centre), {"radius": 11}
    if form != "sphere":  # on another grid
        inside, box = (np.abs(each - centre).max(axis=-1) < 9.9 for each in (places, fine_places))
        labels = nib.Nifti1Image(7 * box.astype("i2"), fine)
        seed, options = (
            (labels, {}) if form == "mask" else ("deep", {"atlas": labels, "labels": {7: "deep"}})
        )
    mapper = RSFCMapper(seed, mesh="fsaverage5", output="array", fisher_z=False, **options)
    given = Run(sampled(image), seed_series=image.get_fdata()[inside].mean(axis=0))
    expected = RSFCMapper(mesh="fsaverage5", output="array", fisher_z=False).fit_transform([given])
    assert_allclose(mapper.fit_transform([image]), expected, atol=1e-4)


def test_the_command_falls_back_to_volumes_and_uses_their_masks(run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (image, places), stem = run, f"prep/sub-01/func/sub-01_task-rest_space-{SPACE}_res-2"
    Path(stem).parent.mkdir(parents=True)
    image.to_filename(f"{stem}_desc-preproc_bold.nii.gz")
    image.to_filename("prep/sub-01/func/sub-01_task-rest_space-T1w_desc-preproc_bold.nii.gz")
    mask = nib.Nifti1Image((places[..., 1] < 45).astype("u1"), image.affine)
    mask.to_filename(f"{stem}_desc-brain_mask.nii.gz")
    assert (
        main(
            [
                "maps",
                "prep",
                "--out",
                "maps",
                "--seed",
                "-20",
                "-18",
                "4",
                "--radius",
                "9",
                "--confounds",
                "none",
            ]
        )
        == 0
    )
    assert f"{SPACE} volumes are projected" in capsys.readouterr().err
    values = sampled(next(Path("maps").rglob("*.dscalar.nii")))
    assert np.isnan(values[MIDDLE[:, 1] > 58]).all()
    assert np.isfinite(values[MIDDLE[:, 1] < 35]).all()
    assert "coarser than surface registration" in Path("maps/settings.json").read_text()
