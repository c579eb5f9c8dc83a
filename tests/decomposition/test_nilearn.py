"""What a user of nilearn's decompositions expects."""

import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from nilearn.maskers import MultiSurfaceMasker, SurfaceMasker
from nilearn.surface import InMemoryMesh, SurfaceImage
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from benchmarks.common import cortex, joined, realistic_cohort
from nilearn_smfpca import SMFPCA, datasets, plotting
from nilearn_smfpca.analysis.maps import smoothed
from nilearn_smfpca.exceptions import InputWarning
from nilearn_smfpca.fem.surface import Surface


@pytest.fixture
def sphere():
    data = datasets.make_sphere()
    data.imgs = [SurfaceImage(data.mesh, {"left": row}) for row in data.X]
    data.mask = SurfaceImage(data.mesh, {"left": data.mesh.parts["left"].coordinates[:, 2] < 0.8})
    return data


def test_a_multi_masker_is_a_pipeline_step(sphere):
    model = SMFPCA(2, mask=sphere.mask, fwhm=0.3)
    expected = model.fit_transform(sphere.imgs)
    pipeline = make_pipeline(MultiSurfaceMasker(sphere.mask, standardize=None), model)
    assert_allclose(pipeline.fit_transform(sphere.imgs), expected, atol=1e-4)
    assert_allclose(pipeline.transform(sphere.imgs[:1]), expected[:1], atol=1e-4)


def test_a_pipeline_without_a_mask_is_shown_one_that_works(sphere):
    with pytest.raises(
        ValueError, match=r"make_pipeline\(SurfaceMasker\(mask_img\), SMFPCA\(mask="
    ):
        make_pipeline(SurfaceMasker(sphere.mask, standardize=None), SMFPCA()).fit(sphere.imgs)


def test_the_maps_masker_regresses_on_the_components(sphere):
    model = SMFPCA(2, mask=sphere.mask, fwhm=0.3).fit(sphere.imgs)
    img = SurfaceImage(
        sphere.mesh, {"left": model.components_img_.data.parts["left"] @ [[2], [-1]]}
    )
    assert_allclose(np.ravel(model.maps_masker_.transform(img)), [2, -1], atol=1e-5)


def test_plain_pca_will_do_on_heavily_smoothed_maps():
    mesh = cortex("10k")
    X = smoothed(realistic_cohort(mesh, 100), Surface.of(joined(mesh)), 20)
    ours, theirs = SMFPCA(1, mesh=mesh).fit_transform(X), PCA(1).fit_transform(X)
    assert abs(np.corrcoef(ours.T, theirs.T)[0, 1]) > 0.996


def test_plots_take_names(sphere):
    model = SMFPCA(2, mesh=sphere.mesh, fwhm=0.3).fit(sphere.X)
    axes = plotting.plot_scores(model, components=["PC2", 0]).axes[0]
    assert_allclose(axes.collections[0].get_offsets(), model.scores_[:, ::-1])
    with pytest.raises(ValueError, match="PC1 to PC2"):
        plotting.plot_mode(model, "PC3")


@pytest.mark.parametrize("kind", ["inflated", "sphere", "flat"])
@pytest.mark.parametrize("in_memory", [False, True])
@pytest.mark.filterwarnings("ignore:The mesh has", "ignore:.*left out")
def test_a_distorted_mesh_draws_a_warning(kind, in_memory):
    part = load_fsaverage()[kind].parts["left"]
    part = InMemoryMesh(part.coordinates, part.faces) if in_memory else part
    X = datasets.make_maps({"left": "fsaverage5"}, "bumps", n_samples=10, noise=0.01).X
    with pytest.warns(InputWarning, match="distorts distances"):
        SMFPCA(1, mesh={"left": part}, fwhm=20, outliers="ignore").fit(X)
