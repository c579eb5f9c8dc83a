"""Voxels, series from elsewhere, coordinates, and several seeds at once."""

import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal

from nilearn_smfpca import RSFCMapper, Run
from nilearn_smfpca.connectivity import subject as reader
from tests.dense import flat

STRUCTURES = np.repeat(["amygdala_left", "brain_stem", "amygdala_right"], [3, 2, 3])
NAMES = {0: "???", 1: "amygdala", 2: "stem", 3: "network"}
FLIPPED = np.array([[-2, 0, 0, 14], [0, 2, 0, 0], [0, 0, 2, 0], [0, 0, 0, 1]])


def write(path, rows, surface, voxels, affine=None):
    """Eight voxels in a row along x, which is stored backwards if there is an affine."""
    x = np.arange(8) if affine is None else np.arange(8)[::-1]
    affine = np.diag([2, 2, 2, 1]) if affine is None else affine
    axis = cifti2.BrainModelAxis(STRUCTURES, np.c_[x, 0 * x, 0 * x], None, affine, (8, 1, 1))
    for side in ("left", "right"):
        axis += cifti2.BrainModelAxis.from_mask(np.ones(162), f"cortex_{side}")
    cifti2.Cifti2Image(np.c_[voxels, surface], (rows, axis)).to_filename(path)
    return path


def pearson(seed_series, series):
    with np.errstate(invalid="ignore"):
        return np.corrcoef(seed_series, series.T)[0, 1:]


@pytest.fixture
def voxels(rng):
    return rng.normal(size=(80, 8)) * (np.arange(8) != 1)  # one has no signal


@pytest.fixture
def maps(rest, brain, voxels, tmp_path):
    run = write(tmp_path / "a.dtseries.nii", cifti2.SeriesAxis(0, 2, 80), rest.series[0], voxels)

    def maps(seed, run=run, **options):
        mapper = RSFCMapper(seed, mesh=brain.mesh, fisher_z=False, output="array", **options)
        return mapper.fit_transform([run])[0]

    return maps


def atlas_file(folder, seed, affine):
    rows = cifti2.LabelAxis(["atlas"], {key: (name, (1, 1, 1, 1)) for key, name in NAMES.items()})
    return write(folder / "a.dlabel.nii", rows, [3.0 * seed], [[1, 1, 3, 2, 2, 1, 1, 1]], affine)


@pytest.mark.parametrize("affine", [None, FLIPPED])
def test_voxels_by_structure_and_by_label(rest, voxels, maps, tmp_path, affine):
    series, atlas = rest.series[0], atlas_file(tmp_path, rest.seed, affine)
    for seed, options, members in [
        ("amygdala_left", {}, voxels[:, [0, 2]]),
        ("AmygdalaRight", {}, voxels[:, 5:]),
        ("amygdala", {"hemi": "both"}, voxels[:, [0, 2, 5, 6, 7]]),
        (["brain_stem", "amygdala_right"], {}, voxels[:, 3:]),
        ("amygdala", {"atlas": atlas, "hemi": "right"}, voxels[:, 5:]),
        ("amygdala_right", {"atlas": atlas}, voxels[:, 5:]),
        (2, {"atlas": atlas}, voxels[:, 3:5]),
        ("network", {"atlas": atlas}, np.c_[voxels[:, 2], series[:, rest.seed]]),
    ]:
        assert_allclose(maps(seed, **options), pearson(members.mean(axis=1), series), atol=1e-9)


def test_voxels_that_cannot_be_had(rest, maps, tmp_path):
    shifted = atlas_file(tmp_path, rest.seed, FLIPPED + np.eye(4, k=3))
    for seed, options, message in [
        ("amygdala", {}, "bilateral"),
        ("amygdala_left", {"hemi": "right"}, "not on the side"),
        ("putamen_left", {}, "no voxels of 'putamen_left'. Its structures are amygdala_left"),
        ("amygdala_left", {"run": rest.imgs[0]}, "holds no voxels.*CIFTI"),
        ("amygdala", {"atlas": shifted}, "both hemispheres"),
        ("stem", {"atlas": shifted}, "another grid"),
    ]:
        with pytest.raises(ValueError, match=message):
            maps(seed, **options)
    with pytest.warns(UserWarning, match="voxels are left out"):
        assert_allclose(maps("network", rest.imgs[0], atlas=shifted), maps(rest.seed))


def test_a_series_from_elsewhere_is_cleaned_like_the_vertices(rest, maps, rng, tmp_path):
    own, kept = rest.series[0][:, rest.seed].mean(axis=1), np.r_[2:30, 33:80]
    own[31], confounds, options = np.nan, rng.normal(size=(80, 3)), {"high_pass": 0.02, "t_r": 2}
    np.savetxt(tmp_path / "seed.txt", own)
    expected = maps(rest.seed, Run(rest.imgs[0], confounds, kept), **options)
    for series in (own, own[:, None], tmp_path / "seed.txt"):
        run = Run(rest.imgs[0], confounds, kept, seed_series=series)
        assert_allclose(maps(None, run, **options), expected, atol=1e-9)
    for series, message in [
        (None, "There is no seed"),
        (own, "finite at the kept frames"),
        (own[1:], "79 rows but the run has 80"),
        (confounds, "3 columns"),
    ]:
        with pytest.raises(ValueError, match=f"Subject 0: .*{message}"):
            maps(None, Run(rest.imgs[0], seed_series=series))


def test_a_coordinate_takes_the_nearest_vertex_unless_it_is_far(brain):
    def seed(centre, **options):
        return flat(RSFCMapper(centre, radius=6, mesh=brain.mesh, **options).fit().seed_img_)

    point = tuple(brain.geometry.joined.coords[200] + 0.3)
    assert_array_equal(seed(point), seed(200))
    with pytest.raises(ValueError, match=r"\(12, 0, 30\) is far from the surface: 18 "):
        seed((12, 0, 30))
    assert seed((12, 0, 30), max_distance=20)[162:].any()


def test_several_seeds_read_each_run_once(rest, monkeypatch):
    options = {"atlas": rest.atlas, "labels": rest.labels, "hemi": "left", "output": "array"}
    seeds = {"a": "G_frontal", "b": rest.seed, "c": {"seed": 3, "hemi": "right"}}
    seeds["d"] = {"seed": int(np.argmax(rest.seed)), "radius": 5}
    reads, real = [], reader.read_maps
    monkeypatch.setattr(reader, "read_maps", lambda img: reads.append(1) or real(img))
    found = RSFCMapper(**options).fit(rest.imgs).transform_seeds(rest.imgs, seeds)
    assert len(reads) == len(rest.imgs)
    for name, seed in seeds.items():
        own = options | (seed if isinstance(seed, dict) else {"seed": seed})
        alone = RSFCMapper(**own | {"atlas": None} if "radius" in own else own)
        assert_allclose(found[name], alone.fit_transform(rest.imgs), atol=1e-10)
    with pytest.raises(ValueError, match="Subject 0: Seed 'w': None of the seed's"):
        RSFCMapper(**options).fit(rest.imgs).transform_seeds(rest.imgs, {"w": "wall"})


def test_a_coordinate_in_a_nucleus_takes_its_voxels(rest, voxels, maps):
    expected = pearson(voxels[:, 5:].mean(axis=1), rest.series[0])
    assert_allclose(maps((12.4, 0.3, 0), radius=2.5), expected, atol=1e-9)
    with pytest.raises(ValueError, match="far from the surface.*subcortical"):
        maps((12.4, 0.3, 0), rest.imgs[0], radius=2.5)
