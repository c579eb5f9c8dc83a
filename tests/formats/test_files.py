import shutil
import struct
import subprocess

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2, freesurfer
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import SMFPCA, RSFCMapper, load_surface_image, save_surface_image
from nilearn_smfpca.inputs.geometry import Geometry
from tests.dense import flat
from tests.writers import write_cifti, write_gifti, write_mgh


def write_curv(path, values):
    freesurfer.write_morph_data(path, values[0])
    return path


def pair(folder, name, write, values):
    halves = zip(("left", "right"), ("lh", "rh"), np.split(values, 2, axis=1), strict=True)
    return {side: write(folder / f"{prefix}.{name}", half) for side, prefix, half in halves}


WRITERS = {
    "func.gii": write_gifti,
    "shape.gii.gz": write_gifti,
    "rows.gii": lambda path, values: write_gifti(path, values, one_array=True),
    "columns.gii": lambda path, values: write_gifti(path, values.T, one_array=True),
    "mgh": write_mgh,
    "short.mgz": lambda path, values: write_mgh(path, values, np.int16),
    "thickness": write_curv,
}


@pytest.mark.parametrize("kind", [*WRITERS, "<", ">"])
def test_one_cohort_in_each_format_gives_one_result(brain, tmp_path, kind):
    X = np.round(1000 * brain.X)

    def write(name, values):
        if kind in WRITERS:
            return pair(tmp_path, f"{name}.{kind}", WRITERS[kind], values)
        return str(
            write_cifti(tmp_path / f"{name}.dscalar.nii", values, brain.cortex, endianness=kind)
        )

    model = SMFPCA(mesh=brain.mesh)
    expected = model.fit_transform(X)
    assert_allclose(
        model.fit_transform([write(i, row[None]) for i, row in enumerate(X)]), expected, atol=1e-5
    )
    if kind != "thickness":
        assert_allclose(model.fit_transform(write("all", X)), expected, atol=1e-5)


def test_files_as_mesh_mask_seed_and_atlas(rest, brain, tmp_path):
    mesh = {"left": tmp_path / "lh.pial", "right": str(tmp_path / "right.surf.gii")}
    freesurfer.write_geometry(mesh["left"], *brain.mesh.parts["left"], create_stamp="created")
    brain.mesh.parts["right"].to_gifti(mesh["right"])
    mask = pair(tmp_path, "roi.shape.gii", write_gifti, brain.cortex[None])
    label = tmp_path / "lh.seed.label"
    lines = [f"{vertex} 0 0 0 0" for vertex in np.flatnonzero(rest.seed)]
    label.write_text("\n".join(["#!ascii label", str(len(lines)), *lines]))

    def write_annot(path, values):
        colours = np.c_[np.arange(1, 44), np.zeros((43, 3), int)]
        freesurfer.write_annot(
            path, values[0], colours, [rest.labels.get(i, "-") for i in range(43)]
        )
        return path

    annot = pair(tmp_path, "aparc.annot", write_annot, flat(rest.atlas)[None])
    names = cifti2.LabelAxis(
        ["atlas"], {k: (f"L_{v}", (1, 1, 1, 1)) for k, v in rest.labels.items()}
    )
    dlabel = write_cifti(tmp_path / "a.dlabel.nii", flat(rest.atlas)[None], brain.cortex, names)
    series = write_cifti(
        tmp_path / "a.dtseries.nii", rest.series[0], brain.cortex, cifti2.SeriesAxis(0, 0.8, 80)
    )

    options = {"low_pass": 0.2, "output": "array"}
    expected = RSFCMapper(rest.seed, t_r=0.8, **options).fit_transform(rest.imgs[:1])
    loaded = load_surface_image(annot, mesh)
    for seed, atlas in [
        (label, None),
        *(("G_precuneus", a) for a in (annot, annot["left"], dlabel, loaded)),
    ]:
        mapper = RSFCMapper(seed, atlas=atlas, hemi="left", mesh=mesh, mask=mask, **options)
        assert_allclose(mapper.fit_transform([series]), expected, atol=1e-6)
    assert load_surface_image(series, mesh).t_r == 0.8
    assert_array_equal(flat(load_surface_image(label, mesh["left"])), rest.seed[:162])
    assert_array_equal(flat(SMFPCA(mesh=mesh, mask=mask).fit(brain.imgs).mask_img_), brain.cortex)


def test_cifti_with_one_hemisphere(brain, tmp_path):
    path = write_cifti(tmp_path / "a.dscalar.nii", brain.X, brain.cortex, sides=["right"])
    expected = np.where(brain.cortex, brain.X, np.nan)[:, 162:].T
    assert_allclose(flat(load_surface_image(path, brain.mesh)), expected, rtol=1e-6)
    assert list(SMFPCA(mesh=brain.mesh).fit(path).mean_img_.data.parts) == ["right"]


def test_files_that_do_not_fit_are_named(brain, tmp_path):
    left = write_gifti(tmp_path / "a.func.gii", brain.X[:, :162], "CortexLeft")
    right = write_gifti(tmp_path / "b.func.gii", brain.X[:, 162:], "CortexRight")
    named = pair(tmp_path, "x.mgh", write_mgh, brain.X)
    fine = write_mgh(tmp_path / "fine.mgh", np.ones((2, 32492)))
    nib.Nifti1Image(np.ones((3, 4, 5)), np.eye(4)).to_filename(tmp_path / "bold.nii.gz")
    nib.MGHImage(np.ones((3, 4, 5), np.float32), np.eye(4)).to_filename(tmp_path / "T1.mgz")
    for source, message in [
        ({"left": right, "right": left}, "b.func.gii.*swapped"),
        ({"left": named["right"], "right": named["left"]}, "rh.x.mgh.*swapped"),
        ({"left": left}, "a.func.gii is missing the right hemisphere"),
        (right, "b.func.gii is missing the left hemisphere"),
        (
            {"left": left, "right": write_gifti(tmp_path / "c.gii", brain.X[:3, 162:])},
            "24 maps.*right 3",
        ),
        (fine, "fine.mgh has 32492 vertices.*fsLR 32k"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_surface_image(source, brain.mesh)
    for name in ("bold.nii.gz", "T1.mgz"):
        with pytest.warns(UserWarning, match=f"falls outside the data of .*{name}"):
            load_surface_image(tmp_path / name, brain.mesh)
    with pytest.raises(FileNotFoundError, match="Subject 0: .*absent.mgh"):
        SMFPCA(mesh=brain.mesh).fit([tmp_path / "absent.mgh"] * 9)


@pytest.mark.parametrize("kind", [*WRITERS, "dscalar.nii"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.5, 0.95])
def test_truncated_files_are_named(brain, tmp_path, kind, kept):
    path = tmp_path / f"cut.{kind}"
    if kind in WRITERS:
        WRITERS[kind](path, 1000 * brain.X)
    else:
        write_cifti(path, brain.X, brain.cortex)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut.{kind} .*truncated"):
        load_surface_image(path, brain.mesh)


def test_impossible_sizes_are_refused_at_once(brain, tmp_path):
    mgh = write_mgh(tmp_path / "a.mgh", brain.X)
    cifti = write_cifti(tmp_path / "a.dscalar.nii", brain.X, brain.cortex)
    gifti = write_gifti(tmp_path / "a.gii", brain.X)
    for path, at, claim in [
        (mgh, 16, struct.pack(">i", 2**30)),
        (cifti, 56, struct.pack("<q", 2**40)),
    ]:
        raw = path.read_bytes()
        path.write_bytes(raw[:at] + claim + raw[at + len(claim) :])
    gifti.write_text(gifti.read_text().replace('Dim0="324"', f'Dim0="{10**12}"'))
    for path in (mgh, cifti, gifti):
        with pytest.raises(
            ValueError, match=f"{path.name} .*impossible size.*limit is 4,294,967,296"
        ):
            load_surface_image(path, brain.mesh)


@pytest.mark.parametrize("name", ["pc.func.gii", "pc.dscalar.nii"])
@pytest.mark.parametrize("sides", [["left", "right"], ["right"]])
def test_written_maps_round_trip(brain, tmp_path, name, sides):
    geometry = Geometry({side: brain.geometry.parts[side] for side in sides})
    model = SMFPCA().fit(geometry.image(brain.X[:, -geometry.n_vertices :]))
    for img in (model.components_img_, model.mean_img_):
        paths = save_surface_image(img, tmp_path / name, mask=model.mask_img_, overwrite=True)
        source = paths[0] if name.endswith("nii") else dict(zip(sides, paths, strict=True))
        expected = np.where(flat(model.mask_img_), flat(img).T, np.nan).T
        assert_allclose(flat(load_surface_image(source, geometry.polymesh())), expected, rtol=1e-6)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_surface_image(img, tmp_path / name)
    assert sorted(tmp_path.iterdir()) == paths


@pytest.mark.skipif(not shutil.which("wb_command"), reason="Connectome Workbench is not installed")
def test_workbench_opens_what_is_written(brain, tmp_path):
    model = SMFPCA().fit(brain.imgs)

    def describe(name, **options):
        path = save_surface_image(model.components_img_, tmp_path / name, **options)[-1]
        done = subprocess.run(
            ["wb_command", "-file-information", path], capture_output=True, check=True
        )
        return " ".join(done.stdout.decode().split())

    cifti = describe("pc.dscalar.nii", mask=model.mask_img_, names=["one", "two", "three"])
    assert "Type: CIFTI - Dense Scalar" in cifti
    assert f"CortexLeft: {brain.cortex[:162].sum()} out of 162 vertices" in cifti
    assert "three" in cifti
    assert "Structure: CortexRight" in describe("pc.func.gii")
    assert "Structure: ThalamusRight" in describe("pc.shape.gii", structure="thalamus")
