"""Read and write GIFTI files."""

import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.gifti.gifti import GiftiDataArray, GiftiImage, GiftiMetaData
from nibabel.nifti1 import intent_codes

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import (
    UNLABELLED,
    FileError,
    Format,
    Maps,
    Part,
    SomeVertices,
    Triangles,
    check_claim,
)
from nilearn_smfpca.formats.freesurfer import surface_to_scanner
from nilearn_smfpca.formats.hemispheres import UNSIDED, side_of_structure

_STRUCTURE = "AnatomicalStructurePrimary"
_GEOMETRY = {"POINTSET", "TRIANGLE"}
# Arrays with these intents hold indices, directions or colours, and never one value per vertex.
_NOT_MAPS = _GEOMETRY | {"NODE_INDEX", "VECTOR", "DISPVECT", "RGB_VECTOR", "RGBA_VECTOR"}
_NOT_MAPS |= {"GENMATRIX", "SYMMATRIX", "QUATERNION"}


def maps_of(image: GiftiImage) -> Maps:
    """Read maps stored as one array each, or as one 2-D array, for one side or for both."""
    by_side = defaultdict(list)
    for array in _data_arrays(image):
        by_side[side_of_structure(_structure(image, array))].append(array)
    if UNSIDED in by_side and len(by_side) == 2:  # only some arrays repeat the side
        by_side = defaultdict(list, {min(by_side): _data_arrays(image)})
    parts = {side: _part(image, by_side[side], side) for side in sorted(by_side)}
    names = {int(each.key): getattr(each, "label", None) or "" for each in image.labeltable.labels}
    labels = {UNSIDED: names} if set(names.values()) - {"???", ""} else {}
    return Maps(parts, labels=labels, either_way=all(len(each) == 1 for each in by_side.values()))


def mesh_of(image: GiftiImage) -> Triangles:
    """Read a surface."""
    coords, faces = (_with_intent(image, intent) for intent in ("POINTSET", "TRIANGLE"))
    if not coords or not faces:
        raise FileError("holds no mesh. Give a surface file, such as *.surf.gii.")
    structures = {_structure(image, array) for array in coords}
    if len(structures) > 1:
        raise FileError("holds several surfaces. Save each hemisphere in a file of its own.")
    meta, to_scanner = {**image.meta, **coords[0].meta}, None
    # mris_convert leaves the space unknown, unless it has moved the surface to scanner RAS.
    if "VolGeomC_R" in meta and not coords[0].coordsys.dataspace:
        rows = [[meta.get(f"VolGeom{row}_{axis}", 0) for axis in "RAS"] for row in "XYZC"]
        to_scanner = surface_to_scanner(np.array(rows, dtype=float))
    structure = structures.pop() or _structure(image, faces[0])
    kind = meta.get("GeometricType", "")
    return Triangles(coords[0].data, faces[0].data, structure, kind, to_scanner)


def _intent(array: Any) -> str:
    return str(intent_codes.niistring[array.intent]).removeprefix("NIFTI_INTENT_")


def _with_intent(image: GiftiImage, intent: str) -> list[Any]:
    return [array for array in image.darrays if _intent(array) == intent]


def _structure(image: GiftiImage, array: Any) -> str:
    return str(array.meta.get(_STRUCTURE) or image.meta.get(_STRUCTURE) or "")


def _data_arrays(image: GiftiImage) -> list[Any]:
    """Leave out geometry and metadata, and a parcellation or a shape that came along."""
    intents = [_intent(array) for array in image.darrays]
    unwanted = set(_NOT_MAPS)
    if "TIME_SERIES" in intents:
        unwanted |= {"LABEL", "SHAPE"}
    elif 2 * intents.count("LABEL") < sum(intent not in _NOT_MAPS for intent in intents):
        unwanted.add("LABEL")
    elif "LABEL" in intents:
        unwanted = set(intents) - {"LABEL"}
    arrays = [array for array in image.darrays if _intent(array) not in unwanted]
    if not arrays and _GEOMETRY & set(intents):
        raise FileError("holds a mesh, not values on its vertices. Give it as mesh=.")
    if not arrays:
        raise FileError(f"holds no maps, only arrays of the kinds {sorted(set(intents))}.")
    return arrays


def _part(image: GiftiImage, arrays: list[Any], side: str) -> Part:
    if len({len(array.data) for array in arrays}) > 1:
        raise FileError("holds arrays of different lengths, so they are not maps on one mesh.")
    values = np.vstack([array.data.reshape(len(array.data), -1).T for array in arrays]).T
    lists = _with_intent(image, "NODE_INDEX")
    own = [a for a in lists if side_of_structure(_structure(image, a)) in (side, UNSIDED)]
    indices = [array.data.ravel().astype(np.intp) for array in own]
    if not indices:
        return values
    if not all(np.array_equal(each, indices[0]) for each in indices):
        raise FileError("holds several different lists of vertices. Save each map by itself.")
    if len(arrays) == 1 and len(values) != len(indices[0]):
        values = values.T
    fill = np.int32(UNLABELLED) if _intent(arrays[0]) == "LABEL" else np.float32("nan")
    return SomeVertices.checked(values, indices[0], None, fill)


def _parse(path: Path, stream: Any, head: bytes) -> Any:
    for tag in re.findall(rb"<DataArray[^>]*>", head):
        if shape := re.findall(rb"Dim\d\s*=\s*.(-?\d+)", tag):
            check_claim(path, map(int, shape), item_size=0)  # the arrays may be compressed
        if re.search(rb"Dimensionality\s*=\s*.\d\d", tag):  # nibabel would count up to it
            raise FileError("is damaged: an array claims too many dimensions.")
    if b"ExternalFileBinary" in head:  # only a file opened by name can find arrays beside it
        return GiftiImage.from_filename(path)
    return GiftiImage.from_file_map({"image": FileHolder(fileobj=stream)}, buffer_size=2**20)


def gifti_image(values: AnyArray, names: Sequence[str], structure: str | None) -> GiftiImage:
    """Make a file's contents from one hemisphere's (n_vertices, n_maps) values."""
    arrays = [
        GiftiDataArray(column, datatype="NIFTI_TYPE_FLOAT32", meta=GiftiMetaData(Name=name))
        for column, name in zip(values.T.astype(np.float32, order="C"), names, strict=True)
    ]
    meta = {_STRUCTURE: structure.title().replace("_", "")} if structure else {}
    return GiftiImage(meta=GiftiMetaData(meta), darrays=arrays)


def _read_maps(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    return maps_of(_parse(path, stream, head))


def _read_mesh(path: Path, stream: IO[bytes], head: bytes) -> Triangles:
    return mesh_of(_parse(path, stream, head))


GIFTI = Format("GIFTI", (), lambda head: b"<GIFTI" in head, _read_maps, _read_mesh)
