"""Read NIfTI containers: dense CIFTI-2 files, and nothing else."""

import re
import struct
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel import cifti2
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from nilearn_smfpca.io.maps import (
    UNSIDED,
    FileError,
    Maps,
    check_claim,
    side_of_structure,
    volume_error,
)

_CIFTI_EXTENSION = 32
_HEADER_SIZES = {348: Nifti1Header, 540: Nifti2Header}
_MAX_VERTICES = 2**24


def header_class(head: bytes) -> Any:
    """Return nibabel's class for a NIfTI header of either byte order, or else None."""
    sizes = (struct.unpack(order + "i", head[:4].ljust(4))[0] for order in "<>")
    return next((_HEADER_SIZES[size] for size in sizes if size in _HEADER_SIZES), None)


def read_nifti(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read the surface part of a CIFTI file. Absent vertices are NaN, or label 0.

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
    cifti = extension.get_content()
    axes = [cifti.get_axis(index) for index in cifti.mapped_indices]
    if any(isinstance(axis, cifti2.ParcelsAxis) for axis in axes):
        raise FileError(
            "is parcellated CIFTI: it has one value per region, not per vertex. Give the dense "
            "file (dtseries or dscalar) that it was made from."
        )
    if [isinstance(axis, cifti2.BrainModelAxis) for axis in axes] != [False, True]:
        raise FileError("is a kind of CIFTI other than dtseries, dscalar and dlabel.")
    rows, models = axes
    values = np.asarray(header.data_from_fileobj(stream)).reshape(len(rows), len(models)).T

    is_atlas = isinstance(rows, cifti2.LabelAxis)
    dtype = np.int32 if is_atlas else np.result_type(values.dtype, np.float32)
    parts = {}
    for side, structure in _surfaces(models).items():
        if not 0 < models.nvertices[structure] <= _MAX_VERTICES:
            raise FileError(
                f"has a header that claims an impossible size, {models.nvertices[structure]:,} "
                f"vertices; the limit is {_MAX_VERTICES:,}. The file is probably damaged."
            )
        here = models.name == structure
        parts[side] = np.full(
            (models.nvertices[structure], len(rows)), 0 if is_atlas else np.nan, dtype
        )
        parts[side][models.vertex[here]] = values[here]
    names = {int(key): str(entry[0]) for key, entry in rows.label[0].items()} if is_atlas else {}
    in_seconds = isinstance(rows, cifti2.SeriesAxis) and rows.unit == "SECOND" and rows.step > 0
    return Maps(
        parts,
        t_r=float(rows.step) if in_seconds else None,
        labels=dict.fromkeys(parts, names) if names else {},
        whole_brain=True,
    )


def _surfaces(models: Any) -> dict[str, str]:
    """Pick each side's surface: the cortex, if the file has any."""
    sided = [name for name in models.nvertices if side_of_structure(name) != UNSIDED]
    chosen = [name for name in sided if "CORTEX" in name] or sided
    if not chosen:
        raise FileError("holds no left or right surface, only voxels, which cannot be used.")
    return dict(sorted((side_of_structure(name), name) for name in chosen))
