"""What readers return, and how any file is opened and checked."""

import gzip
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.formats.hemispheres import UNSIDED
from nilearn_smfpca.runtime.memory import available_bytes

UNLABELLED = -1  # in an atlas: of no region
MAX_VALUES = 2**32
_MAX_VERTICES = 2**24
_MAX_GZIP_RATIO = 1032
_BYTES_PER_VOXEL, _SURELY_FITS = 24, 10**8  # with the copies that sampling makes; in bytes

# FreeSurfer's --reshape3d folds these standard meshes over all three axes.
_FOLDED_SIZES = (642, 2562, 10242, 40962, 163842)
_HEAD_BYTES = 2**16


class FileError(ValueError):
    """A fault of a file, worded to follow the file's name."""


@dataclass(frozen=True)
class SomeVertices:
    """Rows for the listed vertices only. It becomes a full array when NumPy asks for one."""

    values: AnyArray
    vertices: IntArray
    n_vertices: int | None  # None if only the mesh can tell
    fill: np.generic  # of the other vertices

    @classmethod
    def checked(
        cls, values: AnyArray, vertices: IntArray, n_vertices: int | None, fill: np.generic
    ) -> "SomeVertices":
        """Refuse a file's list of vertices if it does not fit its values or its mesh."""
        part = cls(values, vertices, n_vertices, fill)
        if not 0 <= (count := part.shape[0]) <= _MAX_VERTICES:
            raise FileError(
                f"has a header that claims an impossible size, {count:,} vertices; the limit "
                f"is {_MAX_VERTICES:,}. The file is probably damaged."
            )
        valid = vertices[(vertices >= 0) & (vertices < count)]
        if not len(values) == len(vertices) == len(np.unique(valid)):
            raise FileError(
                f"is damaged: it does not list one distinct vertex for each of its {len(values)} "
                "rows. Copy or download it again."
            )
        return part

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the full array, or the least that it can be."""
        return self.n_vertices or int(self.vertices.max(initial=-1)) + 1, self.values.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> AnyArray:
        own = self.fill.dtype
        own = np.result_type(self.values.dtype, own) if own.kind == "f" else own
        full = np.full(self.shape, self.fill, dtype or own)
        full[self.vertices] = self.values
        return full


Part: TypeAlias = AnyArray | SomeVertices


@dataclass(frozen=True)
class Voxels:
    """The voxels of one structure in a CIFTI file."""

    values: AnyArray  # (n_voxels, n_maps)
    indices: IntArray  # (n_voxels, 3)
    affine: FloatArray


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels on a grid. Those of a file are read only when they are sampled."""

    data: Any  # an array or nibabel's proxy, with three axes of space and then any of maps
    affine: FloatArray
    doubt: str = ""  # of its orientation, worded to follow the file's name
    space: str = ""  # if its header names one
    # The maps of a stack share its one projection onto each mesh.
    projections: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not self.n_maps:
            raise FileError("is a volume of no frames, so it holds no values. Write it again.")

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's."""
        return tuple(self.data.shape[:3])

    @property
    def n_maps(self) -> int:
        """The number of maps or frames."""
        return math.prod(self.data.shape[3:])


@dataclass(frozen=True, repr=False)
class Maps:
    """Arrays of (n_vertices, n_maps), keyed by ``"left"``, ``"right"`` or ``UNSIDED``."""

    parts: dict[str, Part]
    name: str = "The image"
    mesh: Any = None  # the PolyMesh of an in-memory image
    t_r: float | None = None
    labels: dict[str, dict[int, str]] = field(default_factory=dict)
    label_sides: dict[int, str] = field(default_factory=dict)  # as a table of names states them
    voxels: dict[str, Voxels] = field(default_factory=dict)  # by name, as in amygdala_left
    whole_brain: bool = False  # a CIFTI file, from which a mesh may pick one hemisphere
    either_way: bool = False  # a bare 2-D array, which may be (n_maps, n_vertices)
    volume: Volume | None = None  # in the place of parts
    index: int | None = None  # the one map of that volume that is meant
    coverage: tuple[float, ...] = ()  # of each map that was projected; see zero_is_background

    def __repr__(self) -> str:
        return f"<{self.name}>"

    def unstacked(self, count: int) -> "list[Maps]":
        """Split into single maps. A bare array is taken along an axis that is ``count`` long."""
        if self.volume is not None:
            return [replace(self, index=index) for index in range(self.volume.n_maps)]
        parts = {side: np.asarray(part) for side, part in self.parts.items()}
        if self.either_way:
            parts = {s: p.T if len(p) == count != p.shape[1] else p for s, p in parts.items()}
        counts = {part.shape[1] for part in parts.values()}
        if len(counts) != 1:
            raise ValueError(f"{self.name}: the two hemispheres have {sorted(counts)} maps.")
        single = []
        for index in range(counts.pop()):
            own = {side: _column(self.parts[side], part, index) for side, part in parts.items()}
            single.append(
                replace(self, parts=own, name=f"map {index + 1} of {self.name}", voxels={})
            )
        return single

    def names_on(self, side: str) -> dict[int, str]:
        """Return the region names of one hemisphere, or of voxels, by value."""
        return self.labels.get(side, self.labels.get(UNSIDED, {}))


def _column(stored: Part, values: AnyArray, index: int) -> Part:
    if isinstance(stored, SomeVertices):
        return replace(stored, values=stored.values[:, index : index + 1])
    return values[:, index : index + 1]


@dataclass(frozen=True)
class Triangles:
    """A surface as a file holds it."""

    coords: AnyArray
    faces: AnyArray
    structure: str = ""  # as its header says, such as CortexLeft
    kind: str = ""  # likewise, such as Inflated
    to_scanner: FloatArray | None = None  # from FreeSurfer's surface RAS


@dataclass(frozen=True)
class Format:
    """How to recognise a kind of file, and its readers, which get (path, stream, first bytes)."""

    name: str
    endings: tuple[str, ...] = ()
    has_mark: Callable[[bytes], object] = lambda head: False
    read_maps: Callable[[Path, IO[bytes], bytes], Maps] | None = None
    read_mesh: Callable[[Path, IO[bytes], bytes], Triangles] | None = None


def check_claim(
    path: Path, shape: Iterable[int], item_size: int, offset: int = 0, by_map: bool = False
) -> None:
    """Refuse a header's size before it is allocated. A volume may be read one map at a time."""
    shape = [int(length) for length in shape]
    if min(shape) < 0 or math.prod(shape) > MAX_VALUES:
        raise FileError(
            f"has a header that claims an impossible size, {' x '.join(map(str, shape))} "
            f"values; the limit is {MAX_VALUES:,}. The file is probably damaged."
        )
    needed, size = offset + math.prod(shape) * item_size, path.stat().st_size
    is_packed = _is_gzipped(path)
    if needed <= size * (_MAX_GZIP_RATIO if is_packed else 1):
        check_memory(math.prod(shape[:3]) * _BYTES_PER_VOXEL if by_map else needed)
        if not is_packed or _expands_to(path, needed):
            return
    raise FileError(
        f"is truncated or damaged: its header claims {needed:,} bytes, but the file has "
        f"{size:,}{', which expand to fewer' if is_packed else ''}. Copy or download it again."
    )


def check_memory(needed: int) -> None:
    """Refuse to read what would not fit."""
    if needed > _SURELY_FITS and needed > (available := available_bytes()):
        raise FileError(
            f"needs {needed / 1e9:.3g} GB to be read, by its header, but {available / 1e9:.3g} GB "
            "of memory is free. If the file is not damaged, allow more memory, or downsample it."
        )


def _expands_to(path: Path, needed: int) -> bool:
    """Believe the size at a gzip file's end, or else count: it is only that of the last member."""
    with path.open("rb") as packed:
        packed.seek(-4, os.SEEK_END)
        if int.from_bytes(packed.read(), "little") >= needed:
            return True
    with opened(path) as (stream, _):
        return stream.seek(needed) == needed


def _is_gzipped(path: Path) -> bool:
    """Tell by the first bytes, whatever the name."""
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def is_volume(shape: Sequence[int]) -> bool:
    """Tell three axes of space from a folded row of vertices."""
    space = shape[:3]
    return len(space) == 3 and min(space) > 1 and math.prod(space) not in _FOLDED_SIZES


def unfolded(values: AnyArray) -> Maps:
    """Undo FreeSurfer's folding of the vertices over three axes, which is in Fortran order."""
    n_rows = math.prod(values.shape[: 1 if values.ndim == 2 else 3])
    return Maps({UNSIDED: values.reshape(n_rows, -1, order="F")}, either_way=values.ndim == 2)


@contextmanager
def opened(path: Path) -> Iterator[tuple[IO[bytes], bytes]]:
    """Yield the decompressed stream and its first bytes."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(path.open("rb"))
        stack.enter_context(named(path))
        head = stream.read(_HEAD_BYTES)
        for _ in range(2):  # an mgz file is gzipped already, and may have been again
            stream.seek(0)
            if head.startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
                head = stream.read(_HEAD_BYTES)
        stream.seek(0)
        yield stream, head


@contextmanager
def named(name: object) -> Iterator[None]:
    """Put a file's name in every error."""
    try:
        with np.errstate(all="ignore"):  # a damaged header's numbers may overflow
            yield
    except FileError as error:
        raise ValueError(f"{name} {error}") from None
    except MemoryError:
        raise MemoryError(f"{name} does not fit in the memory. Allow more.") from None
    except Exception as error:  # parsers signal damage with a dozen unrelated types
        raise ValueError(
            f"{name} is truncated or damaged, and cannot be read ({type(error).__name__}: "
            f"{error}). Copy or download it again."
        ) from error
