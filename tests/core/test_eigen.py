import numpy as np
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca.core.eigen import top_of_parts


@pytest.mark.parametrize("unit", [1e-30, 1e20])
@pytest.mark.parametrize(
    "spectrum",
    [1 / np.arange(1, 201), np.r_[1, 1, np.zeros(198)], 1 + 1e-3 * np.cos(np.arange(200) / 64)],
    ids=["slow", "tied and of low rank", "crowded"],
)
def test_each_part_gets_its_top_eigenvector(rng, spectrum, unit):
    vectors = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    gram, parts = vectors * spectrum @ vectors.T, rng.random((4, 200)) < 0.8
    for found, rows in zip(top_of_parts(unit * gram, parts), parts, strict=True):
        own = gram[np.ix_(rows, rows)]
        assert_allclose(own @ found[rows], np.linalg.eigvalsh(own)[-1] * found[rows], atol=1e-8)
        assert_allclose([np.linalg.norm(found[rows]), np.linalg.norm(found)], 1)
