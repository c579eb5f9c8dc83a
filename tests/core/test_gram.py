import numpy as np
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca.core import gram


@pytest.mark.parametrize("is_kept", [False, True])
def test_blocks_and_panels_give_the_dense_product(rng, monkeypatch, is_kept):
    monkeypatch.setattr(gram, "_MOST_HELD", 500)
    X, root = rng.normal(size=(150, 7)), rng.normal(size=(7, 7))
    S, out = root @ root.T, np.empty_like(X) if is_kept else None
    assert_allclose(gram.smoothed_gram(lambda rows: rows @ S, X.__getitem__, 150, out), X @ S @ X.T)
    assert out is None or np.allclose(out, X @ S)
