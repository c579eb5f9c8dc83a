import numpy as np
import pytest
from sklearn.utils import Bunch

from benchmarks.common import DATA
from nilearn_smfpca import datasets
from nilearn_smfpca.fem.shapes import icosphere
from nilearn_smfpca.inputs.geometry import as_geometry


@pytest.fixture(scope="session")
def data_dir():
    if not DATA.is_dir():
        pytest.skip(f"real data not found in {DATA}; set SMFPCA_TEST_DATA")
    return DATA


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def small():
    """30 maps on a lumpy sphere of 162 vertices."""
    sphere = icosphere(2)
    mesh = (
        sphere.coords * [10, 12, 15] * (1 + 0.1 * np.sin(3 * sphere.coords[:, :1])),
        sphere.faces,
    )
    data = datasets.make_maps(mesh, n_samples=30, score_sd=(12, 7, 4))
    return Bunch(**{**data, "mesh": mesh, "X": data.X + 2 + mesh[0][:, 0] / 10})


@pytest.fixture
def brain():
    """24 images on two hemispheres of 162 vertices, each with a wall coded 0."""
    sphere = icosphere(2)
    mesh = {
        "left": (sphere.coords * [10, 14, 12] - [12, 0, 0], sphere.faces),
        "right": (sphere.coords * [10, 13, 12] + [12, 0, 0], sphere.faces),
    }
    geometry = as_geometry(mesh)
    x, y, z = geometry.joined.coords.T
    cortex = np.abs(x) > 4
    data = datasets.make_maps(mesh, [y, z, x * y], n_samples=24, score_sd=(20, 12, 6), noise=0.2)
    X = (data.X + 3) * cortex
    return Bunch(
        geometry=geometry,
        mesh=geometry.polymesh(),
        cortex=cortex,
        mask_img=geometry.image(cortex),
        X=X,
        imgs=[geometry.image(row) for row in X],
        y=data.scores[:, 0],
    )


@pytest.fixture
def rest(brain, rng):
    """Time series of 12 subjects on ``brain``; y sets the connectivity of its front."""
    front = brain.geometry.joined.coords[:, 1] > 5
    atlas = np.where(brain.cortex, 1 + front + 2 * (brain.geometry.joined.coords[:, 1] < -8), 42)
    seed = (atlas == 3) & (np.arange(324) < 162)
    y = np.linspace(-1, 1, 12)[rng.permutation(12)]
    series = [
        (np.outer(rng.normal(size=80), seed + front * each) + rng.normal(size=(80, 324)))
        * rng.uniform(1, 3, 324)
        * brain.cortex
        for each in y
    ]
    return Bunch(
        series=series,
        imgs=[brain.geometry.image(each) for each in series],
        atlas=brain.geometry.image(atlas),
        labels={1: "middle", 2: "G_frontal", 3: "G_precuneus", 42: "wall"},
        seed=seed,
        y=y,
    )
