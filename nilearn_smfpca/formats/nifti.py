"""Read NIfTI containers: dense CIFTI-2 files, and nothing else."""

import re
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel import cifti2
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import (
    UNSIDED,
    FileError,
    Format,
    Maps,
    Part,
    SomeVertices,
    Voxels,
    check_claim,
    side_of_structure,
    volume_error,
)

_CIFTI_EXTENSION = 32
_HEADER_SIZES = {348: Nifti1Header, 540: Nifti2Header}


def header_class(head: bytes) -> Any:
    """Return nibabel's class for a NIfTI header of either byte order, or else None."""
    sizes = (struct.unpack(order + "i", head[:4].ljust(4))[0] for order in "<>")
    return next((_HEADER_SIZES[size] for size in sizes if size in _HEADER_SIZES), None)


def read_nifti(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a CIFTI file. The values stay on disk, unless they are compressed or scaled.

    The header is read without nibabel's image class, which refuses the zero voxel sizes
    of some HCP files although CIFTI makes no use of them.
    """
    kind = header_class(head)
    header = kind(head[: kind.sizeof_hdr], check=False)
    if not 3000 <= header["intent_code"] < 3100 and b"<CIFTI" not in head:
        raise volume_error(header.get_data_shape())
    if re.search(rb"<CIFTI[^>]*Version=.1", head):
        raise FileError(
            "is a CIFTI-1 file. Convert it to CIFTI-2 with "
            "'wb_command -file-convert -cifti-version-convert in.nii 2 out.nii'."
        )
    item_size = header.get_data_dtype().itemsize
    check_claim(path, header.get_data_shape(), item_size, header.get_data_offset())
    header = kind.from_fileobj(stream, check=False)
    extension = next(each for each in header.extensions if each.get_code() == _CIFTI_EXTENSION)
    matrix = extension.get_content().matrix
    kinds = [matrix.get_index_map(axis).indices_map_to_data_type for axis in (0, 1)]
    if "CIFTI_INDEX_TYPE_PARCELS" in kinds:
        raise FileError(
            "is parcellated CIFTI: it has one value per region, not per vertex. Give the dense "
            "file (dtseries or dscalar) that it was made from."
        )
    if [kind == "CIFTI_INDEX_TYPE_BRAIN_MODELS" for kind in kinds] != [False, True]:
        raise FileError("is a kind of CIFTI other than dtseries, dscalar and dlabel.")
    rows, columns = matrix.get_axis(0), matrix.get_index_map(1)
    n_columns = sum(model.index_count for model in columns.brain_models)
    values = np.asarray(header.data_from_fileobj(stream)).reshape(len(rows), n_columns).T

    is_atlas = isinstance(rows, cifti2.LabelAxis)
    surfaces, voxels = {}, {}
    for model in columns.brain_models:
        name = model.brain_structure.removeprefix("CIFTI_STRUCTURE_").lower()
        own = values[model.index_offset : model.index_offset + model.index_count]
        if model.model_type == "CIFTI_MODEL_TYPE_SURFACE":
            surfaces[name] = _surface(model, own, is_atlas)
        else:
            indices = np.array(list(model.voxel_indices_ijk)).reshape(len(own), 3)
            affine = columns.volume.transformation_matrix_voxel_indices_ijk_to_xyz
            to_mm = 10.0 ** (affine.meter_exponent + 3)
            voxels[name] = Voxels(own, indices, np.diag([to_mm] * 3 + [1]) @ affine.matrix)
    parts = _hemispheres(surfaces)
    if not parts and not voxels:
        raise FileError("holds neither a left or right surface, nor voxels.")
    names = {int(key): str(entry[0]) for key, entry in rows.label[0].items()} if is_atlas else {}
    in_seconds = isinstance(rows, cifti2.SeriesAxis) and rows.unit == "SECOND" and rows.step > 0
    return Maps(
        parts,
        t_r=float(rows.step) if in_seconds else None,
        labels={UNSIDED: names} if names else {},
        voxels=voxels,
        whole_brain=True,
    )


def _surface(model: Any, values: AnyArray, is_atlas: bool) -> SomeVertices:
    count, vertices = model.surface_number_of_vertices, np.array(list(model.vertex_indices))
    return SomeVertices.checked(values, vertices, count, is_atlas)


def _hemispheres(surfaces: dict[str, SomeVertices]) -> dict[str, Part]:
    """Pick each side's surface: the cortex, if the file has any."""
    sided = [name for name in surfaces if side_of_structure(name) != UNSIDED]
    chosen = [name for name in sided if "cortex" in name] or sided
    by_side = {side_of_structure(name): surfaces[name] for name in chosen}
    return {side: by_side[side] for side in sorted(by_side)}


def cifti_image(
    parts: dict[str, AnyArray], inside: dict[str, AnyArray], names: Sequence[str], structure: str
) -> cifti2.Cifti2Image:
    """Make a dscalar file's contents from the vertices inside a mask."""
    first, *others = (
        cifti2.BrainModelAxis.from_mask(keep, f"CIFTI_STRUCTURE_{structure}_{side}".upper())
        for side, keep in inside.items()
        if keep.any()
    )
    values = np.concatenate([parts[side][keep] for side, keep in inside.items()]).T
    image = cifti2.Cifti2Image(values, header=(cifti2.ScalarAxis(names), sum(others, first)))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return image


NIFTI = Format("CIFTI-2", (), header_class, read_nifti)
