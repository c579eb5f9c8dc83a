"""What readers return, before it is matched to a mesh, and checks for all of them."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray, PathLike

SIDES = ("left", "right")
UNSIDED = "unknown"
MAX_VALUES = 2**32
_MAX_VERTICES = 2**24
_MAX_GZIP_RATIO = 1032

_SIDE_IN_NAME = [
    (r"hemi-(L|R)(?:[._]|$)", True),
    (r"(?:^|[._-])(l|r)h(?:[._]|$)", True),
    (r"(?:^|\.)(L|R)\.", True),
    (r"(?:^|[._])(left|right)[._]", False),
]


class FileError(ValueError):
    """A fault of a file, worded to follow the file's name."""


@dataclass(frozen=True)
class SomeVertices:
    """Rows for the listed vertices only. It becomes a full array when NumPy asks for one."""

    values: AnyArray
    vertices: IntArray
    n_vertices: int
    is_atlas: bool = False  # then the others are 0, and not NaN

    @classmethod
    def checked(
        cls, values: AnyArray, vertices: IntArray, n_vertices: int, is_atlas: bool
    ) -> "SomeVertices":
        """Refuse a file's list of vertices if it does not fit its values or its mesh."""
        if not 0 < n_vertices <= _MAX_VERTICES:
            raise FileError(
                f"has a header that claims an impossible size, {n_vertices:,} vertices; the limit "
                f"is {_MAX_VERTICES:,}. The file is probably damaged."
            )
        valid = vertices[(vertices >= 0) & (vertices < n_vertices)]
        if not len(values) == len(vertices) == np.count_nonzero(np.bincount(valid)):
            raise FileError(
                f"is damaged: it does not list one distinct vertex for each of its {len(values)} "
                "rows. Copy or download it again."
            )
        return cls(values, vertices, n_vertices, is_atlas)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the full array."""
        return self.n_vertices, self.values.shape[1]

    def __len__(self) -> int:
        return self.n_vertices

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
        own = np.int32 if self.is_atlas else np.result_type(self.values.dtype, np.float32)
        full = np.full(self.shape, 0 if self.is_atlas else np.nan, dtype or own)
        full[self.vertices] = self.values
        return full


Part: TypeAlias = AnyArray | SomeVertices


@dataclass(frozen=True)
class Voxels:
    """The voxels of one structure in a CIFTI file."""

    values: AnyArray  # (n_voxels, n_maps)
    indices: IntArray  # (n_voxels, 3)
    affine: FloatArray


@dataclass(frozen=True)
class Maps:
    """Arrays of (n_vertices, n_maps), keyed by ``"left"``, ``"right"`` or ``UNSIDED``."""

    parts: dict[str, Part]
    name: str = "The image"
    mesh: Any = None  # the PolyMesh of an in-memory image
    t_r: float | None = None
    labels: dict[str, dict[int, str]] = field(default_factory=dict)
    voxels: dict[str, Voxels] = field(default_factory=dict)  # by name, as in amygdala_left
    whole_brain: bool = False  # a CIFTI file, from which a mesh may pick one hemisphere
    either_way: bool = False  # a bare 2-D array, which may be (n_maps, n_vertices)
    are_indices: bool = False  # a FreeSurfer label, which lists vertices

    def names_on(self, side: str) -> dict[int, str]:
        """Return the region names of one hemisphere, or of voxels, by value."""
        return self.labels.get(side, self.labels.get(UNSIDED, {}))


@dataclass(frozen=True)
class Format:
    """How to recognise a kind of file, and its readers, which get (path, stream, first bytes)."""

    name: str
    endings: tuple[str, ...] = ()
    has_mark: Callable[[bytes], object] = lambda head: False
    read_maps: Callable[[Path, IO[bytes], bytes], Maps] | None = None
    read_mesh: Callable[[Path, IO[bytes], bytes], tuple[AnyArray, AnyArray, str]] | None = None


def side_of_structure(structure: str | None) -> str:
    """Read the side from a name such as CortexLeft or CIFTI_STRUCTURE_CORTEX_LEFT."""
    return next((side for side in SIDES if (structure or "").lower().endswith(side)), UNSIDED)


def side_of_name(path: PathLike, only_conventions: bool = False) -> str:
    """Read the side from a file's name, by the BIDS, FreeSurfer or HCP convention or a word."""
    for pattern, is_convention in _SIDE_IN_NAME:
        letters = {found[0].lower() for found in re.findall(pattern, Path(path).name)}
        if letters and (is_convention or not only_conventions):
            return {"l": "left", "r": "right"}[letters.pop()] if len(letters) == 1 else UNSIDED
    return UNSIDED


def check_side(name: object, found: str, expected: str) -> None:
    """Refuse a file that was given for one hemisphere and says it is the other."""
    if found not in (expected, UNSIDED):
        raise ValueError(
            f"{name} was given as the {expected} hemisphere, but its header or name says "
            f"{found}. Are left and right swapped?"
        )


def check_claim(path: Path, shape: Iterable[int], item_size: int, offset: int = 0) -> None:
    """Refuse a header's size before anything of that size is allocated."""
    shape = [int(length) for length in shape]
    if min(shape) < 0 or math.prod(shape) > MAX_VALUES:
        raise FileError(
            f"has a header that claims an impossible size, {' x '.join(map(str, shape))} "
            f"values; the limit is {MAX_VALUES:,}. The file is probably damaged."
        )
    needed, size = offset + math.prod(shape) * item_size, path.stat().st_size
    if needed > size * (_MAX_GZIP_RATIO if is_gzipped(path) else 1):
        raise FileError(
            f"is truncated or damaged: its header claims {needed:,} bytes, but the file has "
            f"{size:,}. Copy or download it again."
        )


def is_gzipped(path: Path) -> bool:
    """Tell by the first bytes, whatever the name."""
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def volume_error(shape: Iterable[int]) -> FileError:
    """Explain what to do with a volume."""
    return FileError(
        f"is a volume ({' x '.join(map(str, shape))}), not surface data. Project it onto a mesh "
        "first, with nilearn.surface.SurfaceImage.from_volume(mesh, volume)."
    )
