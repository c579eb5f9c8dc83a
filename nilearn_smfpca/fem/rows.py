"""Arithmetic on several functions at once, one in each row."""

import numpy as np

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray


def row_dots(first: FloatArray, second: FloatArray) -> FloatArray:
    """Return the inner product of each pair of rows."""
    return np.einsum("ij,ij->i", first, second)


def safe_divide(values: FloatArray, norms: FloatArray) -> FloatArray:
    """Divide by squared norms, with 0 where a function vanishes."""
    return values / np.where(norms > 0, norms, np.inf)


def spread(values: AnyArray, vertices: BoolArray, fill: float = 0) -> AnyArray:
    """Spread the last axis from some vertices over all of them."""
    everywhere = np.full((*values.shape[:-1], len(vertices)), fill, values.dtype)
    everywhere[..., vertices] = values
    return everywhere
