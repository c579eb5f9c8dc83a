"""Images, masks and maskers."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from nilearn.datasets import load_fsaverage
from nilearn.maskers import SurfaceMasker
from nilearn.surface import FileMesh, PolyMesh, SurfaceImage
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline

from nilearn_smfpca import SMFPCA
from nilearn_smfpca.inputs.geometry import Geometry
from tests import dense
from tests.dense import assert_same_up_to_sign, flat

MASKS = {
    "unfitted": lambda b: SurfaceMasker(b.mask_img, standardize=None),
    "fitted": lambda b: SurfaceMasker(b.mask_img, standardize=None).fit(),
    "frozen": lambda b: FrozenEstimator(SurfaceMasker(b.mask_img, standardize=None).fit()),
    "image": lambda b: b.mask_img,
    "array": lambda b: b.cortex,
}


@pytest.mark.parametrize("kind", MASKS)
def test_every_kind_of_mask_gives_the_dense_solution_of_the_cut_mesh(brain, rng, kind):
    cut = brain.geometry.joined.restrict(brain.cortex)
    components, scores = dense.smfpca(brain.X[:, brain.cortex], (cut.coords, cut.faces), [2] * 3)
    imgs = [brain.geometry.image(row + rng.normal(size=324) * ~brain.cortex) for row in brain.X]
    model = SMFPCA(mask=MASKS[kind](brain), alpha=2, mesh=brain.mesh if kind == "array" else None)
    piped = make_pipeline(MASKS["unfitted"](brain), model)
    for estimator in (model, piped):
        fitted = pickle.loads(pickle.dumps(clone(estimator).fit(imgs)))
        assert_same_up_to_sign(fitted.transform(imgs).T, scores.T, 1e-5)  # maskers use float32
        assert fitted.transform(imgs[0]).shape == (1, 3)
    assert_same_up_to_sign(model.fit(imgs).components_, components, 1e-9)
    assert_allclose(model.masker_.transform(model.components_img_), model.components_)
    assert_allclose(flat(model.inverse_transform_img(np.zeros(3))), brain.X.mean(axis=0))


@pytest.mark.parametrize("smoothing", [None, 6])
@pytest.mark.parametrize("code", [np.nan, 1000.1])
def test_every_coding_of_the_wall_gives_one_result(brain, code, smoothing):
    model = SMFPCA(mask=SurfaceMasker(smoothing_fwhm=smoothing, standardize=None))
    expected = clone(model).fit(brain.imgs)
    imgs = [brain.geometry.image(np.where(brain.cortex, row, code)) for row in brain.X]
    assert_allclose(model.fit(imgs).components_, expected.components_, atol=1e-9)
    assert_array_equal(flat(model.mask_img_), brain.cortex)
    assert not model.components_[:, ~brain.cortex].any()
    assert model.score(imgs) == pytest.approx(expected.score(brain.imgs))
    if smoothing is None:
        absent = SMFPCA(mask=brain.mask_img).fit(brain.X[:, brain.cortex])
        assert_allclose(absent.scores_, expected.scores_, atol=1e-7)


@pytest.mark.parametrize(
    "container",
    [
        tuple,
        iter,
        pd.Series,
        lambda imgs: np.array(imgs, dtype=object),
        lambda i: pd.DataFrame({"a": i}),
    ],
)
def test_any_sequence_of_images(brain, container):
    expected = SMFPCA(mesh=brain.mesh, alpha=1).fit_transform(brain.X)
    assert_allclose(SMFPCA(alpha=1).fit_transform(container(brain.imgs)), expected, atol=1e-9)
    assert_allclose(
        SMFPCA(alpha=1).fit_transform(brain.geometry.image(brain.X)), expected, atol=1e-9
    )


@pytest.mark.parametrize("standardize", ["zscore_sample", "psc", None])
def test_masker_settings_apply_but_scores_never_depend_on_the_batch(brain, standardize):
    masker = SurfaceMasker(brain.mask_img, smoothing_fwhm=6, standardize=standardize)
    model = SMFPCA(mask=masker, alpha=1).fit(brain.imgs)
    maps = clone(masker).fit().transform(copy.deepcopy(brain.imgs))
    assert_allclose(model.scores_, SMFPCA(mask=masker, alpha=1).fit_transform(maps), atol=1e-4)
    assert_allclose(model.transform(brain.imgs[3:5]), model.scores_[3:5], atol=1e-8)
    with pytest.raises(ValueError, match="fitted on an array"):
        model.fit(maps).transform(brain.imgs)


def test_smoothing_does_not_take_holes_for_zeros(brain):
    X = 100 + brain.X
    masker = SurfaceMasker(brain.mask_img, smoothing_fwhm=6, standardize=None)
    model = SMFPCA(mask=masker, alpha=1).fit(
        brain.geometry.image(X + 0.01 * np.arange(24)[:, None])
    )
    holed = np.where(brain.geometry.joined.coords[:, 2] > 10, np.nan, X[0])
    whole, partial = (model.transform(brain.geometry.image(each)) for each in (X[0], holed))
    assert_allclose(partial, whole, atol=3)


@pytest.mark.parametrize(
    "setting", [{"detrend": True}, {"low_pass": 0.1}, {"high_variance_confounds": True}]
)
def test_settings_that_mix_subjects_are_refused(brain, setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} .* batch"):
        SMFPCA(mask=SurfaceMasker(brain.mask_img, **setting)).fit(brain.imgs)


def test_unmatched_columns_say_how_to_mend(brain):
    X = brain.X[:, brain.cortex]
    with pytest.raises(ValueError, match=r"SMFPCA\(mask=mask_img\)"):
        SMFPCA(mesh=brain.mesh).fit(X)
    masker = SurfaceMasker(standardize=None).fit(copy.deepcopy(brain.imgs))
    with pytest.raises(ValueError, match="FrozenEstimator"):
        clone(SMFPCA(mask=masker)).fit(X)


@pytest.mark.filterwarnings("ignore:.*flagged as outliers")
def test_inputs_are_not_changed_and_no_map_is_kept(brain):
    masker = SurfaceMasker(brain.mask_img, smoothing_fwhm=4, standardize="zscore_sample")
    before = pickle.dumps((brain.imgs, brain.X, masker))
    model = SMFPCA(mask=masker).fit(brain.imgs)
    model.score(brain.imgs)
    SMFPCA(mesh=brain.mesh).fit(brain.X).transform(brain.X)
    assert pickle.dumps((brain.imgs, brain.X, masker)) == before
    more = clone(model).fit(brain.imgs * 5)
    assert len(pickle.dumps(more)) - len(pickle.dumps(model)) < brain.X.nbytes / 5


def test_a_mesh_file_is_read_once_and_held_in_memory(brain, tmp_path, monkeypatch):
    path = tmp_path / "surface.gii"
    brain.mesh.parts["left"].to_gifti(path)
    imgs = [SurfaceImage(PolyMesh(left=FileMesh(path)), {"left": row[:162]}) for row in brain.X]
    monkeypatch.setattr(FileMesh, "coordinates", property(lambda self: pytest.fail("re-read")))
    stored = pickle.dumps(SMFPCA(alpha=1).fit(imgs))
    path.unlink()
    assert pickle.loads(stored).components_img_.mesh.parts["left"].coordinates.shape == (162, 3)


def test_one_hemisphere(brain):
    right = Geometry({"right": brain.geometry.parts["right"]})
    imgs = [right.image(row[162:]) for row in brain.X]
    expected = SMFPCA(mesh=brain.mesh.parts["right"]).fit(brain.X[:, 162:]).components_
    for mesh in (None, brain.mesh, brain.mesh.parts["right"]):
        model = SMFPCA(mesh=mesh).fit(imgs)
        assert_allclose(model.components_img_.data.parts["right"].T, expected, atol=1e-9)
    assert model.masker_.transform(imgs[0]).shape == (162,)


@pytest.mark.filterwarnings("ignore:.*flagged as outliers")
def test_images_that_do_not_fit(brain):
    stretched = Geometry(
        {s: type(m)(2 * m.coords, m.faces) for s, m in brain.geometry.parts.items()}
    )
    imgs = [*brain.imgs, stretched.image(brain.X[0])]
    with pytest.raises(ValueError, match="Subject 24: .*different meshes"):
        SMFPCA().fit(imgs)
    assert SMFPCA(mesh=brain.mesh).fit(imgs).scores_.shape == (25, 3)
    with pytest.raises(ValueError, match="Subject 1: .*holds 24 maps"):
        SMFPCA().fit([brain.imgs[0], brain.geometry.image(brain.X)])
    with pytest.raises(ValueError, match="162 vertices but the mesh's left hemisphere has 10242"):
        SMFPCA(mesh="fsaverage5").fit(brain.imgs)


def test_the_flat_mesh_and_its_vertices_without_area(rng):
    mesh = load_fsaverage()["flat"].parts["left"]
    X = rng.normal(size=(8, 10242))
    model = SMFPCA(1, mesh=mesh, fwhm=10).fit(X)
    lone, scores = np.setdiff1d(np.arange(10242), mesh.faces), model.scores_[:, 0]
    assert len(lone) == 777
    assert_allclose(model.components_[0, lone], scores @ X[:, lone] / (scores @ scores), atol=1e-9)
