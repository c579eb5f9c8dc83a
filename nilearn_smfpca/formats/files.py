"""Recognise a file by its contents, and read it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Cifti2Image, GiftiImage

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats import cifti, gifti
from nilearn_smfpca.formats.civet import OBJ
from nilearn_smfpca.formats.contents import FileError, Format, Maps, Part, Triangles, named, opened
from nilearn_smfpca.formats.freesurfer import ANNOT, CURV, GEOMETRY, LABEL, MGH
from nilearn_smfpca.formats.gifti import GIFTI
from nilearn_smfpca.formats.matrices import NPY, TEXT
from nilearn_smfpca.formats.nifti import NIFTI, PAIR, read_spatial

# The first that recognises a file reads it.
_FORMATS = (ANNOT, LABEL, MGH, PAIR, NIFTI, GIFTI, CURV, GEOMETRY, NPY, OBJ, TEXT)


def read_maps_file(path: PathLike) -> Maps:
    """Read per-vertex values, in the machine's byte order."""
    path = Path(path).expanduser()
    with opened(path) as (stream, head):
        if (found := _format_of(path, head)) is None:
            known = ", ".join(each.name for each in _FORMATS if each.read_maps)
            raise FileError(f"is not in a known format ({known}), or is empty or truncated.")
        if found.read_maps is None:
            raise FileError("holds a mesh, not values on its vertices. Give it as mesh=.")
        maps = found.read_maps(path, stream, head)
    parts = {side: _native(part) for side, part in maps.parts.items()}
    return replace(maps, parts=parts, name=str(path))


def read_loaded(image: Any, name: str) -> Maps:
    """Read the values of an image that nibabel has loaded."""
    with named(name):
        if isinstance(image, GiftiImage):
            maps = gifti.maps_of(image)
        elif isinstance(image, Cifti2Image):
            maps = cifti.maps_of(image.header.matrix, np.asarray(image.dataobj))
        else:
            maps = read_spatial(image)
    return replace(maps, parts={s: _native(part) for s, part in maps.parts.items()}, name=name)


def read_loaded_mesh(image: GiftiImage, name: str) -> Triangles:
    """Read the surface of an image that nibabel has loaded."""
    with named(name):
        return gifti.mesh_of(image)


def read_mesh_file(path: PathLike) -> Triangles:
    """Read a surface."""
    path = Path(path).expanduser()
    with opened(path) as (stream, head):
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
