"""Read and write GIFTI files."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import FileError, Format, Maps, check_claim, side_of_structure

_POINTSET, _TRIANGLE = "NIFTI_INTENT_POINTSET", "NIFTI_INTENT_TRIANGLE"


def read_gifti(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read maps stored as one array each, or as one 2-D array."""
    image, side = _parse(path, stream, head)
    geometry = image.get_arrays_from_intent(_POINTSET) + image.get_arrays_from_intent(_TRIANGLE)
    arrays = [array.data for array in image.darrays if array not in geometry]
    if not arrays:
        raise FileError("holds a mesh, not values on its vertices. Give it as mesh=.")
    if len({len(array) for array in arrays}) > 1:
        raise FileError("holds arrays of different lengths, so they are not maps on one mesh.")
    values = np.vstack([array.reshape(len(array), -1).T for array in arrays]).T
    names = {int(key): str(name) for key, name in image.labeltable.get_labels_as_dict().items()}
    labels = {side: names} if set(names.values()) - {"???"} else {}
    return Maps({side: values}, labels=labels, either_way=len(arrays) == 1)


def read_gifti_mesh(path: Path, stream: IO[bytes], head: bytes) -> tuple[AnyArray, AnyArray, str]:
    """Read the coordinates, the faces and the side of a surface."""
    image, side = _parse(path, stream, head)
    coords, faces = (image.get_arrays_from_intent(intent) for intent in (_POINTSET, _TRIANGLE))
    if not coords or not faces:
        raise FileError("holds no mesh. Give a surface file, such as *.surf.gii.")
    return coords[0].data, faces[0].data, side


def _from_stream(stream: Any) -> Any:
    return GiftiImage.from_file_map({"image": FileHolder(fileobj=stream)}, buffer_size=2**20)


def _parse(path: Path, stream: IO[bytes], head: bytes) -> tuple[Any, str]:
    for tag in re.findall(rb"<DataArray[^>]*>", head):
        if shape := re.findall(rb"Dim\d\s*=\s*.(-?\d+)", tag):
            check_claim(path, map(int, shape), item_size=0)  # the arrays may be compressed
    # Only a file opened by name can find arrays that are stored beside it.
    external = b"ExternalFileBinary" in head
    image = GiftiImage.from_filename(path) if external else _from_stream(stream)
    structures = (owner.meta.get("AnatomicalStructurePrimary") for owner in [image, *image.darrays])
    return image, side_of_structure(next(filter(None, structures), None))


def gifti_image(values: AnyArray, names: Sequence[str], structure: str) -> GiftiImage:
    """Make a file's contents from one hemisphere's (n_vertices, n_maps) values."""
    arrays = [
        GiftiDataArray(column, datatype="NIFTI_TYPE_FLOAT32", meta=GiftiMetaData(Name=name))
        for column, name in zip(values.T.astype(np.float32, order="C"), names, strict=True)
    ]
    meta = GiftiMetaData(AnatomicalStructurePrimary=structure.title().replace("_", ""))
    return GiftiImage(meta=meta, darrays=arrays)


GIFTI = Format("GIFTI", (), lambda head: b"<GIFTI" in head, read_gifti, read_gifti_mesh)
