import numpy as np
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca.core.solving.lanczos import top_eigenvectors


@pytest.mark.parametrize("unit", [1e-30, 1e20])
def test_slow_tied_and_crowded_spectra_side_by_side(rng, unit):
    spectra = np.array(
        [1 / np.arange(1, 201), np.r_[1, 1, np.zeros(198)], np.linspace(1, 0.5, 200)]
    )
    axes = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    found = top_eigenvectors(
        lambda rows: unit * rows @ axes * spectra @ axes.T, rng.normal(size=(3, 200))
    )
    assert_allclose(found @ axes * spectra @ axes.T, found, atol=1e-5)
    assert_allclose(np.linalg.norm(found, axis=1), 1)
