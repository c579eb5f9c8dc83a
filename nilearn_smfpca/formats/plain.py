"""Read maps saved as plain text or as a NumPy array, with the vertices along either axis."""

import io
from pathlib import Path
from typing import IO

import numpy as np

from nilearn_smfpca._typing import AnyArray
from nilearn_smfpca.formats.contents import FileError, Format, Maps, check_claim
from nilearn_smfpca.formats.sides import UNSIDED
from nilearn_smfpca.formats.tables import parse_numbers


def read_npy(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read an array of numbers, and never a pickle."""
    npy = np.lib.format
    start = io.BytesIO(head)  # whatever length the header claims, no more is read
    is_old = npy.read_magic(start) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(start)
    if dtype.kind not in "biuf" or sum(length > 1 for length in shape) not in (1, 2):
        raise FileError(f"holds {dtype} of shape {shape}, not a vector or a matrix of numbers.")
    check_claim(path, shape, dtype.itemsize)
    return _maps(npy.read_array(stream, allow_pickle=False).squeeze())


def read_text(path: Path, stream: IO[bytes], head: bytes) -> Maps:
    """Read a table of numbers. A first column that numbers the rows is not a map."""
    try:
        values = parse_numbers(stream.read()).to_numpy()
    except ValueError as error:
        raise FileError(f"cannot be read as a table of numbers: {error}") from None
    is_numbered = values[0, 0] in (0, 1) and np.all(np.diff(values[:, 0]) == 1)
    if is_numbered and min(values.shape) > 1:
        # FreeSurfer's text form has each vertex's number, its coordinates and its value.
        has_coordinates = values.shape[1] == 5 and {".asc", ".dpv"} & set(path.suffixes)
        values = values[:, 4 if has_coordinates else 1 :]
    return _maps(values)


def _maps(values: AnyArray) -> Maps:
    return Maps({UNSIDED: values.reshape(len(values), -1)}, either_way=True)


NPY = Format("npy", (), lambda head: head.startswith(b"\x93NUMPY"), read_npy)
TEXT = Format("text", (".txt", ".csv", ".tsv", ".1d", ".dat", ".asc", ".dpv"), read_maps=read_text)
