"""Read NIfTI files and their relatives, which hold a volume or surface data."""

import struct
from pathlib import Path
from typing import IO, Any

import nibabel as nib
import numpy as np
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.formats import contents
from nilearn_smfpca.formats.cifti import read_cifti
from nilearn_smfpca.formats.contents import FileError, Format, Maps, Volume
from nilearn_smfpca.formats.volumes import scaled

_HEADER_SIZES = {348: Nifti1Header, 540: Nifti2Header}
_SECONDS = {0: 1, 8: 1, 16: 1e-3, 24: 1e-6}  # in each code of a unit of time; 0 is unknown
_MILLIMETRES = {1: 1e3, 3: 1e-3}  # in a metre and in a micron
_HEAD_SIZES = (2, 2000)  # in mm
_MNI, _APART = 4, 1.0  # the code of a form, and mm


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
    if header["magic"].item().startswith(b"n+"):  # as nifti1.h defines what is out of range
        header["vox_offset"] = max(header["vox_offset"], kind.single_vox_offset)
    header["pixdim"][:4] = -1 if header["pixdim"][0] < 0 else 1, *np.abs(header["pixdim"][1:4])
    header["scl_inter"] = np.nan_to_num(header["scl_inter"], posinf=0, neginf=0)
    if not is_cifti:
        return _maps(ArrayProxy(str(path), header), header.get_best_affine(), header)
    contents.check_claim(path, header.get_data_shape(), dtype.itemsize, header.get_data_offset())
    return read_cifti(kind, stream, head)


def read_spatial(image: Any) -> Maps:
    """Read any of nibabel's images of voxels."""
    data, header = image.dataobj, image.header
    is_single = isinstance(image, nib.Nifti1Image) and isinstance(data, ArrayProxy)
    if is_single and data.offset < (least := header.single_vox_offset) and _has_header(data):
        data = ArrayProxy(data.file_like, (data.shape, data.dtype, least, data.slope, data.inter))
    return _maps(data, header.get_best_affine() if image.affine is None else image.affine, header)


def _has_header(data: Any) -> bool:
    return isinstance(data.file_like, str) and ".nii" in data.file_like.lower()


def _maps(data: Any, affine: FloatArray, header: Any) -> Maps:
    is_volume = contents.is_volume(data.shape)
    if not (isinstance(data, ArrayProxy) and isinstance(data.file_like, str)):
        return _volume(data, affine, header) if is_volume else contents.unfolded(np.array(data))
    path = Path(data.file_like)
    contents.check_claim(path, data.shape, data.dtype.itemsize, data.offset, by_map=is_volume)
    if is_volume:
        return _volume(data, affine, header)
    with contents.opened(path) as (stream, _):
        return contents.unfolded(scaled(data, stream)(...))


def _volume(data: Any, affine: FloatArray, header: Any) -> Maps:
    if not np.isfinite(affine).all() or not np.linalg.det(affine[:3, :3]):
        raise FileError("has a header that gives its voxels no size or place. Correct its affine.")
    doubt, space, t_r = "", "", None
    if isinstance(header, Nifti1Header):
        doubt, units = _doubt_of(header), int(header["xyzt_units"])
        unit, extent = (
            _MILLIMETRES.get(units & 7, 1),
            np.linalg.norm(affine[:3, :3] @ data.shape[:3]),
        )
        if unit != 1 and not _HEAD_SIZES[0] < unit * extent < _HEAD_SIZES[1]:
            unit, doubt = 1, "states an implausible unit of length, so it is read in mm"
        affine = np.diag([unit] * 3 + [1]) @ affine
        if len(data.shape) > 3:
            t_r = float(header["pixdim"][4]) * _SECONDS.get(units & 56, 0)
    elif isinstance(header, AnalyzeHeader):
        doubt = "is an Analyze file, which does not say which side is left"
    elif isinstance(header, AFNIHeader):
        is_original = np.ravel(header.info.get("SCENE_DATA", -1))[0] in (0, 1)  # +orig or +acpc
        space = "orig" if is_original else str(header.info.get("TEMPLATE_SPACE", ""))
    return Maps({}, t_r=t_r if t_r and t_r > 0 else None, volume=Volume(data, affine, doubt, space))


def _doubt_of(header: Any) -> str:
    """Compare the two forms, which may be of different spaces, but never mirrored."""
    q_code, s_code = header["qform_code"], header["sform_code"]
    if not q_code and not s_code:
        return "has no orientation in its header, so its sides and its origin are guessed"
    if not q_code or not s_code:
        return ""
    try:
        qform, sform = header.get_qform(), header.get_sform()
    except (ValueError, HeaderDataError):  # the sform alone is usable
        return ""
    is_mirrored = np.linalg.det(qform) * np.linalg.det(sform) < 0
    centre = np.r_[np.array(header.get_data_shape()[:3]) / 2, 1]
    is_apart = np.linalg.norm((qform - sform) @ centre) > _APART or not np.allclose(
        qform[:3, :3], sform[:3, :3], atol=0.2 * np.abs(sform[:3, :3]).max()
    )
    if is_mirrored or (is_apart and q_code in (s_code, _MNI)):
        return "has a qform and an sform that contradict each other, and the sform is used"
    return ""


def _read_by_name(path: Path, *_: object) -> Maps:
    return read_spatial(nib.load(path))


PAIR = Format("Analyze, AFNI", (".img", ".hdr", ".head", ".brik"), read_maps=_read_by_name)
NIFTI = Format("CIFTI-2, NIfTI", (), _header_class, read_nifti)
