"""Read and write dense CIFTI-2 files."""

import re
import struct
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from nibabel import cifti2

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import FileError, Maps, Part, SomeVertices, Voxels
from nilearn_smfpca.formats.hemispheres import UNSIDED, side_of_structure

_CIFTI_EXTENSION = 32


def read_cifti(header_class: Any, stream: IO[bytes], head: bytes) -> Maps:
    """Read a file. The values stay on disk, unless they are compressed or scaled."""
    if re.search(rb"<CIFTI[^>]*Version=.1", head):
        raise FileError(
            "is a CIFTI-1 file. Convert it to CIFTI-2 with "
            "'wb_command -file-convert -cifti-version-convert in.nii 2 out.nii'."
        )
    fixed = header_class(head[: header_class.sizeof_hdr], check=False)
    start, end = fixed.sizeof_hdr + 4, fixed.get_data_offset()
    if end < start + 16:  # nibabel would go on to read the values as extensions
        raise FileError("is truncated or damaged: its header leaves no room for CIFTI's part.")
    while start + 16 <= end:  # nibabel would allocate whatever size an extension claims
        stream.seek(start)
        (size,) = struct.unpack(fixed.endianness + "i", stream.read(4))
        if not 8 <= size <= end - start:
            raise FileError("is truncated or damaged: its header's parts do not add up.")
        start += size
    stream.seek(0)
    header = header_class.from_fileobj(stream, check=False)
    extension = next(each for each in header.extensions if each.get_code() == _CIFTI_EXTENSION)
    values = np.asarray(header.data_from_fileobj(stream))
    return maps_of(extension.get_content().matrix, values.reshape(values.shape[4:]))


def maps_of(matrix: Any, values: AnyArray) -> Maps:
    """Split (n_maps, n_grayordinates) values as the header's matrix describes them."""
    kinds = [matrix.get_index_map(axis).indices_map_to_data_type for axis in (0, 1)]
    if "CIFTI_INDEX_TYPE_PARCELS" in kinds:
        raise FileError(
            "is parcellated CIFTI: it has one value per region, not per vertex. Give the dense "
            "file (dtseries or dscalar) that it was made from."
        )
    if [kind == "CIFTI_INDEX_TYPE_BRAIN_MODELS" for kind in kinds] != [False, True]:
        raise FileError("is a kind of CIFTI other than dtseries, dscalar and dlabel.")
    values, rows, columns = values.T, matrix.get_index_map(0), matrix.get_index_map(1)
    if len(values) != sum(model.index_count for model in columns.brain_models):
        raise FileError("is damaged: its header and its values differ in size.")

    is_atlas = kinds[0] == "CIFTI_INDEX_TYPE_LABELS"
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
    table = next(rows.named_maps).label_table if is_atlas else {}
    names = {int(key): str(table[key].label) for key in table}
    t_r = rows.series_unit == "SECOND" and rows.series_step * 10.0**rows.series_exponent
    t_r, labels = float(t_r) if t_r > 0 else None, {UNSIDED: names} if names else {}
    return Maps(parts, t_r=t_r, labels=labels, voxels=voxels, whole_brain=True)


def _surface(model: Any, values: AnyArray, is_atlas: bool) -> SomeVertices:
    count, vertices = model.surface_number_of_vertices, np.array(list(model.vertex_indices))
    return SomeVertices.checked(
        values, vertices, count, np.int32(0) if is_atlas else np.float32("nan")
    )


def _hemispheres(surfaces: dict[str, SomeVertices]) -> dict[str, Part]:
    """Pick each side's surface: the cortex, if the file has any."""
    sided = [name for name in surfaces if side_of_structure(name) != UNSIDED]
    chosen = [name for name in sided if "cortex" in name] or sided or list(surfaces)[:1]
    by_side = {side_of_structure(name): surfaces[name] for name in chosen}
    return {side: by_side[side] for side in sorted(by_side)}


def cifti_image(
    parts: dict[str, AnyArray], inside: dict[str, AnyArray], names: Sequence[str]
) -> cifti2.Cifti2Image:
    """Make a dscalar file's contents from the vertices inside a mask, by structure."""
    kept = {f"CIFTI_STRUCTURE_{name.upper()}": keep for name, keep in inside.items() if keep.any()}
    first, *others = (cifti2.BrainModelAxis.from_mask(keep, name) for name, keep in kept.items())
    values = np.concatenate([parts[side][keep] for side, keep in inside.items()]).T
    image = cifti2.Cifti2Image(values, header=(cifti2.ScalarAxis(names), sum(others, first)))
    image.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    return image
