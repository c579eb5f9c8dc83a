"""Every warning has a class, and points at the user's own line."""

import ast

import numpy as np
import pandas as pd
import pytest

from nilearn_smfpca import SMFPCA, associate_scores
from nilearn_smfpca.exceptions import InferenceWarning, InputWarning, OutlierWarning
from tests.test_package import TREES


def test_all_warnings_leave_by_one_function():
    for module, tree in TREES.items():
        calls = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert module == "_checks" or not calls & {"warnings.warn", "UserWarning"}, module


def test_classes_and_places(small):
    small.X[3] *= 50
    table = pd.DataFrame({"map": list(small.X), "site": [*"ab" * 14, "A", "a"]})
    model = SMFPCA(2, mesh=small.mesh, alpha=1, adjust="site", outliers="exclude")
    with pytest.warns(UserWarning, match=".") as caught:  # noqa: PT031
        model.fit(table)
        associate_scores(model, table.assign(rare=np.arange(30) < 2), "rare", n_permutations=9)
    assert {each.category for each in caught} == {InputWarning, OutlierWarning, InferenceWarning}
    assert {each.filename for each in caught} == {__file__}
