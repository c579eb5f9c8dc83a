"""Read FreeSurfer's files, which do not record their hemisphere."""

import math
import struct
from pathlib import Path
from typing import IO

import numpy as np
from nibabel import freesurfer
from nibabel.freesurfer.mghformat import MGHHeader

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import (
    UNSIDED,
    FileError,
    Format,
    Maps,
    check_claim,
    volume_error,
)

_MGH_OFFSET, _BYTES_AT_ONCE = 284, 2**20
_MGH_ITEM_SIZES = {0: 1, 1: 4, 3: 4, 4: 2, 10: 2}


def read_mgh(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read one map, a time series or stacked subjects."""
    *shape, code = struct.unpack(">5i", head[4:24])
    check_claim(path, shape, _MGH_ITEM_SIZES[code], _MGH_OFFSET)
    if min(shape[:3]) > 1:
        raise volume_error(shape[:3])
    header = MGHHeader.from_fileobj(stream)
    values = np.empty(math.prod(shape), header.get_data_dtype())
    stream.seek(_MGH_OFFSET)
    raw = values.view(np.uint8)
    for start in range(0, len(raw), _BYTES_AT_ONCE):  # decompressing at once would double it
        piece = raw[start : start + _BYTES_AT_ONCE]
        piece[:] = np.frombuffer(stream.read(len(piece)), np.uint8, len(piece))
    # FreeSurfer may fold a long row of vertices over two axes, in Fortran order.
    return Maps({UNSIDED: values.reshape(-1, shape[3], order="F")})


def read_curv(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a map such as lh.thickness."""
    check_claim(path, struct.unpack(">i", head[3:7]), item_size=4, offset=15)
    return Maps({UNSIDED: freesurfer.read_morph_data(path)[:, None]})


def read_annot(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a parcellation and its names. Vertices without a label are -1."""
    check_claim(path, struct.unpack(">i", head[:4]), item_size=8, offset=8)
    values, _, names = freesurfer.read_annot(path)
    table = {index: bytes(name).decode(errors="replace") for index, name in enumerate(names)}
    return Maps({UNSIDED: values[:, None]}, labels={UNSIDED: table})


def read_label(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a list of vertices."""
    _, count, *lines = stream.read().decode(errors="replace").splitlines()
    vertices = np.array([int(line.split()[0]) for line in lines if line.strip()], dtype=int)
    if len(vertices) < int(count):
        raise FileError(f"is truncated: it lists {len(vertices)} of its {int(count)} vertices.")
    if np.any(vertices < 0):
        raise FileError("is a label of voxels, not of vertices.")
    return Maps({UNSIDED: vertices}, are_indices=True)


def read_geometry(path: Path, stream: IO[bytes], head: bytes) -> tuple[AnyArray, AnyArray, str]:
    """Read a surface such as lh.pial."""
    counts = head.split(b"\n", 2)[2][:8]
    check_claim(path, [sum(struct.unpack(">2I", counts)), 3], item_size=4)
    coords, faces = freesurfer.read_geometry(path)[:2]
    return coords, faces, UNSIDED


ANNOT = Format("annot", (".annot",), read_maps=read_annot)
LABEL = Format("label", (".label",), lambda head: head.startswith(b"#!ascii label"), read_label)
MGH = Format("mgh", (".mgh", ".mgz"), read_maps=read_mgh)
CURV = Format("curv", (), lambda head: head.startswith(b"\xff\xff\xff"), read_curv)
GEOMETRY = Format("FreeSurfer", (), lambda head: head[:3] == b"\xff\xff\xfe", None, read_geometry)
