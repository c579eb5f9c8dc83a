"""Read FreeSurfer's parcellations.

The file lists (vertex, packed colour) pairs, then a table of names and colours. nibabel's
reader gives a colour that the table lacks to a neighbouring entry, and numbers the names as if
the table had no gaps.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from nilearn_smfpca.formats.contents import UNLABELLED, FileError, Format, Maps, check_claim
from nilearn_smfpca.formats.sides import UNSIDED

_LONGEST_NAME = 2**16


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
