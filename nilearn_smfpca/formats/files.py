"""Recognise a file by its contents, and name it in every error."""

import gzip
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from nilearn_smfpca._typing import AnyArray, PathLike
from nilearn_smfpca.formats.contents import FileError, Format, Maps, Part, is_gzipped
from nilearn_smfpca.formats.freesurfer import ANNOT, CURV, GEOMETRY, LABEL, MGH
from nilearn_smfpca.formats.gifti import GIFTI
from nilearn_smfpca.formats.nifti import NIFTI

# The first that recognises a file reads it.
_FORMATS = (ANNOT, LABEL, MGH, NIFTI, GIFTI, CURV, GEOMETRY)
_HEAD_BYTES = 2**16


def read_maps_file(path: PathLike) -> Maps:
    """Read per-vertex values, in the machine's byte order."""
    path = Path(path).expanduser()
    with _opened(path) as (stream, head):
        if (found := _format_of(path, head)) is None:
            known = ", ".join(each.name for each in _FORMATS if each.read_maps)
            raise FileError(f"is not in a known format ({known}), or is empty or truncated.")
        if found.read_maps is None:
            raise FileError("holds a mesh, not values on its vertices. Give it as mesh=.")
        maps = found.read_maps(path, stream, head)
    parts = {side: _native(part) for side, part in maps.parts.items()}
    return replace(maps, parts=parts, name=str(path))


def read_mesh_file(path: PathLike) -> tuple[AnyArray, AnyArray, str]:
    """Read coordinates, faces, and the side that the header states."""
    path = Path(path).expanduser()
    with _opened(path) as (stream, head):
        found = _format_of(path, head)
        if found is None or found.read_mesh is None:
            known = ", ".join(each.name for each in _FORMATS if each.read_mesh)
            raise FileError(f"is not a mesh in a known format ({known}).")
        return found.read_mesh(path, stream, head)


def file_stamp(path: PathLike) -> tuple[str, int, int]:
    """Identify one version of a file."""
    status = Path(path).expanduser().stat()
    return str(Path(path).expanduser().resolve()), status.st_size, status.st_mtime_ns


def _native(part: Part) -> Part:
    if not isinstance(part, np.ndarray) or part.dtype.isnative:
        return part
    return part.byteswap(inplace=part.flags.writeable).view(part.dtype.newbyteorder("="))


def _format_of(path: Path, head: bytes) -> Format | None:
    name = path.name.lower().removesuffix(".gz")
    return next((f for f in _FORMATS if name.endswith(f.endings) or f.has_mark(head)), None)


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
