"""Recognise a file by its contents, and name it in every error."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.io import freesurfer, gifti, nifti
from nilearn_smfpca.io.maps import FileError, Maps, Part, PathLike, is_gzipped

_HEAD_BYTES = 2**16


def read_maps_file(path: PathLike) -> Maps:
    """Read per-vertex values, in the machine's byte order."""
    path = Path(path).expanduser()
    with _opened(path) as (stream, head):
        maps = _maps_reader(path, head)(path, stream, head)
    parts = {side: _native(part) for side, part in maps.parts.items()}
    return replace(maps, parts=parts, name=str(path))


def read_mesh_file(path: PathLike) -> tuple[Mesh, str]:
    """Read a mesh and the side that its header states. Recent files are remembered."""
    return _read_mesh_file(Path(path).expanduser(), file_stamp(path))


def file_stamp(path: PathLike) -> tuple[str, int, int]:
    """Identify one version of a file."""
    status = Path(path).expanduser().stat()
    return str(Path(path).expanduser().resolve()), status.st_size, status.st_mtime_ns


@lru_cache(maxsize=8)
def _read_mesh_file(path: Path, stamp: tuple[str, int, int]) -> tuple[Mesh, str]:
    with _opened(path) as (stream, head):
        if b"<GIFTI" in head:
            coords, faces, side = gifti.read_gifti_mesh(path, stream, head)
        elif head.startswith(freesurfer.GEOMETRY_MAGIC):
            coords, faces, side = freesurfer.read_geometry(path, stream, head)
        else:
            raise FileError("is not a mesh. Give a GIFTI surface or a FreeSurfer geometry file.")
        try:
            return Mesh.checked(coords, faces), side
        except ValueError as error:
            raise FileError(f"is not a valid mesh. {error}") from None


def _native(part: Part) -> Part:
    if not isinstance(part, np.ndarray) or part.dtype.isnative:
        return part
    return part.byteswap(inplace=part.flags.writeable).view(part.dtype.newbyteorder("="))


def _maps_reader(path: Path, head: bytes) -> Callable[[Path, IO[bytes], bytes], Maps]:
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".annot"):
        return freesurfer.read_annot
    if name.endswith(".label") or head.startswith(b"#!ascii label"):
        return freesurfer.read_label
    if name.endswith((".mgh", ".mgz")):
        return freesurfer.read_mgh
    if nifti.header_class(head):
        return nifti.read_nifti
    if b"<GIFTI" in head:
        return gifti.read_gifti
    if head.startswith(freesurfer.CURV_MAGIC):
        return freesurfer.read_curv
    if head.startswith(freesurfer.GEOMETRY_MAGIC):
        raise FileError("holds a mesh, not values on its vertices. Give it as mesh=.")
    raise FileError(
        "is not in a known surface format (CIFTI-2, GIFTI, or FreeSurfer mgh, mgz, curv, annot "
        "or label), or is empty, truncated or damaged."
    )


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], bytes]]:
    """Yield the decompressed stream and its first bytes."""
    opener: Callable[..., IO[bytes]] = gzip.open if is_gzipped(path) else open  # type: ignore[assignment]
    with opener(path, "rb") as stream:
        try:
            head = stream.read(_HEAD_BYTES)
            stream.seek(0)
            yield stream, head
        except FileError as error:
            raise ValueError(f"{path} {error}") from None
        except (MemoryError, Warning):
            raise
        except Exception as error:  # parsers signal damage with a dozen unrelated types
            raise ValueError(
                f"{path} is truncated or damaged, and cannot be read ({type(error).__name__}: "
                f"{error}). Copy or download it again."
            ) from error
