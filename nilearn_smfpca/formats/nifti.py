"""Read NIfTI files that hold surface data."""

import struct
from pathlib import Path
from typing import IO, Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from nilearn_smfpca.formats.cifti import read_cifti
from nilearn_smfpca.formats.contents import (
    FileError,
    Format,
    Maps,
    check_claim,
    check_not_volume,
    unfolded,
)

_HEADER_SIZES = {348: Nifti1Header, 540: Nifti2Header}


def _header_class(head: bytes) -> Any:
    """Return nibabel's class for a NIfTI header of either byte order, or else None."""
    sizes = (struct.unpack(order + "i", head[:4].ljust(4))[0] for order in "<>")
    return next((_HEADER_SIZES[size] for size in sizes if size in _HEADER_SIZES), None)


def read_nifti(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read CIFTI, or vertices stored as the voxels of a thin volume.

    The header is read without nibabel's image class, which refuses the zero voxel sizes
    of some HCP files although CIFTI makes no use of them.
    """
    kind = _header_class(head)
    header = kind(head[: kind.sizeof_hdr], check=False)
    is_cifti = 3000 <= header["intent_code"] < 3100 or b"<CIFTI" in head
    if not is_cifti:
        check_not_volume(header.get_data_shape())
    if (dtype := header.get_data_dtype()).kind not in "iuf":
        raise FileError(f"is damaged, or holds values that are not real numbers ({dtype}).")
    check_claim(path, header.get_data_shape(), dtype.itemsize, header.get_data_offset())
    if is_cifti:
        return read_cifti(kind, stream, head)
    return unfolded(np.asarray(header.data_from_fileobj(stream)))


NIFTI = Format("CIFTI-2, NIfTI", (), _header_class, read_nifti)
