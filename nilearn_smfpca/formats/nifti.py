"""Read NIfTI files and their relatives, which hold a volume or surface data."""

import struct
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.formats import contents
from nilearn_smfpca.formats.cifti import read_cifti
from nilearn_smfpca.formats.contents import FileError, Format, Maps, Volume

_HEADER_SIZES = {348: Nifti1Header, 540: Nifti2Header}
_SECONDS = {0: 1, 8: 1, 16: 1e-3, 24: 1e-6}  # in each code of a unit of time; 0 is unknown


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
    if (dtype := header.get_data_dtype()).kind not in "iuf":
        raise FileError(f"is damaged, or holds values that are not real numbers ({dtype}).")
    contents.check_claim(path, header.get_data_shape(), dtype.itemsize, header.get_data_offset())
    if is_cifti:
        return read_cifti(kind, stream, head)
    if contents.is_volume(header.get_data_shape()):
        return _volume(ArrayProxy(str(path), header), header.get_best_affine(), header)
    return contents.unfolded(np.asarray(header.data_from_fileobj(stream)))


def read_spatial(image: Any) -> Maps:
    """Read any of nibabel's images of voxels."""
    if not contents.is_volume(image.shape):
        return contents.unfolded(np.array(image.dataobj))
    affine = image.header.get_best_affine() if image.affine is None else image.affine
    return _volume(image.dataobj, affine, image.header)


def _volume(data: Any, affine: FloatArray, header: Any) -> Maps:
    if not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise FileError("has a header that gives its voxels no size or place. Mend its affine.")
    doubt, t_r = "", None
    if isinstance(header, Nifti1Header):
        if not header["sform_code"] and not header["qform_code"]:
            doubt = "has no orientation in its header, so its sides and its origin are guessed"
        if len(data.shape) > 3:
            t_r = float(header["pixdim"][4]) * _SECONDS.get(int(header["xyzt_units"]) & 56, 0)
    elif isinstance(header, AnalyzeHeader):
        doubt = "is an Analyze file, which does not say which side is left"
    return Maps({}, t_r=t_r if t_r and t_r > 0 else None, volume=Volume(data, affine, doubt))


PAIR = Format("Analyze", (".img", ".hdr"), read_maps=lambda path, *_: read_spatial(nib.load(path)))
NIFTI = Format("CIFTI-2, NIfTI", (), _header_class, read_nifti)
