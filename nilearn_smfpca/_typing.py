"""Types shared by all layers."""

import os
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.floating[Any]]
IntArray: TypeAlias = NDArray[np.integer[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]
AnyArray: TypeAlias = NDArray[Any]
PathLike: TypeAlias = str | os.PathLike[str]
RandomLike: TypeAlias = int | np.random.RandomState | None
