"""Read FreeSurfer's files, which do not record their hemisphere.

The file lists (vertex, packed colour) pairs, then a table of names and colours. nibabel's
reader gives a colour that the table lacks to a neighbouring entry, and numbers the names as if
the table had no gaps.
"""

import math
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
from nibabel.affines import from_matvec
from nibabel.freesurfer.mghformat import MGHHeader

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.formats.contents import (
    UNLABELLED,
    FileError,
    Format,
    Maps,
    SomeVertices,
    Triangles,
    Volume,
    check_claim,
    is_volume,
    unfolded,
)
from nilearn_smfpca.formats.hemispheres import UNSIDED

_MGH_OFFSET, _CURV_OFFSET, _BYTES_AT_ONCE = 284, 15, 2**20
_MGH_ITEM_SIZES = {0: 1, 1: 4, 3: 4, 4: 2, 10: 2}
_LONGEST_NAME = 2**16
_IN_SCANNER_RAS = struct.pack(">2i", 2, 1)  # the tag useRealRAS, and that it is set


def read_mgh(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read one map, a time series or stacked subjects."""
    *shape, code = struct.unpack(">5i", head[4:24])
    check_claim(path, shape, _MGH_ITEM_SIZES[code], _MGH_OFFSET)
    header = MGHHeader.from_fileobj(stream)
    values = np.empty(math.prod(shape), header.get_data_dtype())
    stream.seek(_MGH_OFFSET)
    raw = values.view(np.uint8)
    for start in range(0, len(raw), _BYTES_AT_ONCE):  # decompressing at once would double it
        piece = raw[start : start + _BYTES_AT_ONCE]
        piece[:] = np.frombuffer(stream.read(len(piece)), np.uint8, len(piece))
    if is_volume(shape):
        return Maps({}, volume=Volume(values.reshape(shape, order="F"), header.get_affine()))
    return unfolded(values.reshape(shape, order="F"))


def read_curv(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a map such as lh.thickness."""
    (count,) = struct.unpack(">i", head[3:7])
    check_claim(path, [count], item_size=4, offset=_CURV_OFFSET)
    stream.seek(_CURV_OFFSET)
    return Maps({UNSIDED: _values(stream, ">f4", count, 1)})


def read_label(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a list of vertices."""
    _, count, *lines = stream.read().decode(errors="replace").splitlines()
    vertices = np.array([int(line.split()[0]) for line in lines if line.strip()], dtype=int)
    if len(vertices) < int(count):
        raise FileError(f"is truncated: it lists {len(vertices)} of its {int(count)} vertices.")
    if np.any(vertices < 0):
        raise FileError("is a label of voxels, not of vertices.")
    vertices = np.unique(vertices)
    inside = np.ones((len(vertices), 1), dtype=bool)
    return Maps({UNSIDED: SomeVertices.checked(inside, vertices, None, np.False_)})


def read_geometry(path: Path, stream: IO[bytes], head: bytes) -> Triangles:
    """Read a surface such as lh.pial."""
    after_comment = head.split(b"\n", 2)[2]
    n_vertices, n_faces = struct.unpack(">2I", after_comment[:8])
    check_claim(path, [n_vertices + n_faces, 3], item_size=4)
    stream.seek(len(head) - len(after_comment) + 8)
    coords, faces = _values(stream, ">f4", n_vertices, 3), _values(stream, ">i4", n_faces, 3)
    return Triangles(coords, faces, to_scanner=_to_scanner(stream.read(_LONGEST_NAME)))


def _to_scanner(footer: bytes) -> FloatArray | None:
    """Read the place of the volume that a surface was made from, unless it is in scanner RAS."""
    rows = re.findall(rb"^[xyzc]ras *=(.*)$", footer, re.MULTILINE)[:4]
    if len(rows) < 4 or footer.startswith(_IN_SCANNER_RAS) or b"valid = 0" in footer:
        return None
    return surface_to_scanner(np.array([row.split() for row in rows], dtype=float))


def surface_to_scanner(rows: FloatArray) -> FloatArray | None:
    """Return the affine, given the directions of a volume's three axes, and its c_ras."""
    turn = np.c_[-rows[0], rows[2], -rows[1]] if rows[:3].any() else np.eye(3)
    affine = from_matvec(turn, rows[3])
    return None if np.allclose(affine, np.eye(4), atol=1e-3) else np.asarray(affine)


def _values(stream: IO[bytes], dtype: str, n_rows: int, n_columns: int) -> AnyArray:
    """Read from the stream, which may be gzipped. nibabel's readers only take plain files."""
    raw = stream.read(4 * n_rows * n_columns)
    return np.frombuffer(raw, dtype).reshape(n_rows, n_columns).copy()


LABEL = Format("label", (".label",), lambda head: head.startswith(b"#!ascii label"), read_label)
MGH = Format("mgh", (".mgh", ".mgz"), read_maps=read_mgh)
CURV = Format("curv", (), lambda head: head.startswith(b"\xff\xff\xff"), read_curv)
GEOMETRY = Format("FreeSurfer", (), lambda head: head[:3] == b"\xff\xff\xfe", None, read_geometry)


def read_annot(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Give each vertex its colour's index in the table."""
    (count,) = _integers(stream, 1)
    check_claim(path, [count], item_size=8, offset=8)
    vertices, colours = np.frombuffer(stream.read(8 * count), ">i4").reshape(count, 2).T
    index_of: dict[int, int] = {}
    names: dict[int, str] = {}
    for index, name, colour in _entries(stream):
        first = index_of.setdefault(colour, index) if colour else index  # 0 means no label
        # Regions that share a colour cannot be told apart, so neither's name may find them.
        names[first] = name if names.get(first, name) == name else f"{names[first]} or {name}"
    present, inverse = np.unique(colours, return_inverse=True)
    if not np.array_equal(np.sort(vertices), np.arange(count)):
        raise FileError(f"is damaged: it does not list each of its {count} vertices once.")
    values = np.empty((count, 1), np.int32)
    values[vertices, 0] = np.array([index_of.get(each, UNLABELLED) for each in present])[inverse]
    return Maps({UNSIDED: values}, labels={UNSIDED: names})


def _entries(stream: IO[bytes]) -> Iterator[tuple[int, str, int]]:
    """Yield the index, name and colour of each entry. The old layout has no indices."""
    has_table, count = struct.unpack(">2i", stream.read(8).ljust(8, b"\0"))
    if not has_table:
        raise FileError("has no colour table, or is truncated, so its regions are unknown.")
    has_indices = count < 0  # it is then minus the version
    if has_indices:
        _integers(stream, 1)  # the largest index
    _text(stream)  # the table's source
    for position in range(_integers(stream, 1)[0] if has_indices else count):
        index = _integers(stream, 1)[0] if has_indices else position
        name, (red, green, blue, _) = _text(stream), _integers(stream, 4)
        yield index, name, red + (green << 8) + (blue << 16)


def _integers(stream: IO[bytes], count: int) -> tuple[int, ...]:
    return struct.unpack(f">{count}i", stream.read(4 * count))


def _text(stream: IO[bytes]) -> str:
    (length,) = _integers(stream, 1)
    if not 0 <= length <= _LONGEST_NAME:
        raise FileError("is damaged: its colour table cannot be read.")
    return stream.read(length).split(b"\0")[0].decode(errors="replace")


ANNOT = Format("annot", (".annot",), read_maps=read_annot)
