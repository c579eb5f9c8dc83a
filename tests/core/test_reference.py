from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nilearn_smfpca import SMFPCA
from nilearn_smfpca.core.dataset import selection
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface
from tests.dense import assert_same_up_to_sign

FOLDER = Path(__file__).parents[1] / "data" / "reference"


def load(name):
    with np.load(FOLDER / f"{name}.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", sorted(path.stem for path in FOLDER.glob("*.npz")))
def test_agrees_with_fdapde(name):
    case = load(name)
    model = SMFPCA(mesh=(case["coords"], case["faces"]), locations=case.get("locations"))
    model.set_params(selection="gcv" if name == "gcv" else "kfold")
    model.set_params(**{"alphas" if len(case["alphas"]) > 1 else "alpha": case["alphas"]})
    scores = model.fit_transform(case["X"])
    assert_array_equal(model.alpha_, case["alpha"])
    assert_same_up_to_sign(model.components_, case["components"], 1e-9)
    assert_same_up_to_sign(scores.T, case["scores"].T, 1e-8)
    assert_allclose(model.transform(case["X"]), scores, atol=1e-9)
    if "cumulative_ratio" in case:
        assert_allclose(model.explained_variance_ratio_.cumsum(), case["cumulative_ratio"], 1e-9)
    if "criterion" in case:
        assert_allclose([c.criterion for c in model.selection_curves_], case["criterion"], 1e-8)


@pytest.mark.parametrize("name", ["cortex", "open"])
@pytest.mark.parametrize("matrix", ["mass", "stiffness"])
def test_matrices(name, matrix):
    case = load(name)
    values, rows, columns = (case[f"{matrix}_{part}"] for part in ("data", "row", "col"))
    ours = getattr(Surface.of(Mesh.checked(case["coords"], case["faces"])), matrix)
    assert abs(ours - sparse.coo_array((values, (rows, columns)))).max() < 1e-12


def test_smoother_traces():
    case = load("gcv")
    ones = np.ones(len(case["coords"]))
    surface = Surface.of(Mesh.checked(case["coords"], case["faces"]))
    regression = Regression(surface, selection(ones > 0), ones)
    traces = [regression.smoother(alpha).trace for alpha in case["alphas"]]
    assert_allclose(traces, case["smoother_trace"], rtol=1e-10)
