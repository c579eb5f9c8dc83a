"""Read a matrix of numbers, such as confounds or maps, from text or from a NumPy file."""

import io
import re
from contextlib import suppress
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray, FloatArray, PathLike
from nilearn_smfpca.formats.contents import FileError, Format, Maps, check_claim
from nilearn_smfpca.formats.hemispheres import UNSIDED
from nilearn_smfpca.formats.numerals import MISSING, ambiguous, decimal_mark, readings
from nilearn_smfpca.formats.tables import Rows, decode, read_bytes, text_rows

_MISSING = {*MISSING, "none"}
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but not a spreadsheet's error, such as #DIV/0!


def read_matrix(path: PathLike) -> pd.DataFrame:
    """Read numbers below any title and header rows. Missing values become NaN."""
    with about(f"{path} cannot be read as a table of numbers"):
        table = parse_numbers(read_bytes(path))
    table.attrs["file"] = str(path)
    return table


def parse_numbers(raw: bytes) -> pd.DataFrame:
    """Do the same for a file's contents."""
    text = decode(raw)[0]
    if re.fullmatch(r"[-+.\deE\s]+", text) and len(text.split()) == len(text.splitlines()):
        with suppress(ValueError):  # one plain column, as most maps are, is read at once
            return pd.DataFrame(np.array(text.split(), dtype=float))
    rows = {n: cells for n, cells in text_rows(text).items() if not _COMMENT.match(cells[0])}
    first = next((number for number, cells in rows.items() if _is_data(cells)), None)
    if first is None:
        raise ValueError("it has no row of numbers.")
    body = {number: cells for number, cells in rows.items() if number >= first}
    width = len(rows[first])
    for number, cells in body.items():
        if len(cells) != width:
            raise ValueError(f"line {number} has {len(cells)} values, and line {first} {width}.")
    values = _values(body)

    # A title or a row of units names fewer columns than the header does.
    above = [rows[number] for number in reversed(rows) if number < first]
    fitting = [cells for cells in above if len(cells) in (width, width - 1)]
    header = max(fitting, key=lambda cells: len(set(cells) - {""}), default=[])
    counted = [str(index) for index in range(width)]
    if not header and width > 1 and rows[first] in (counted, ["", *counted[:-1]]):
        header, values = rows[first], values[1:]  # pandas names columns by their numbers
    if header and len(header) < width:
        header = ["", *header]  # R gives row names no heading
    return pd.DataFrame(values, columns=header or None)


def _is_data(cells: list[str]) -> bool:
    """Tell values from a title or a header. A stray word among numbers is a fault to report."""
    filled = [cell for cell in cells if cell.lower() not in _MISSING]
    return not filled or 2 * sum(bool(readings(cell)) for cell in filled) > len(filled)


def _values(body: Rows) -> FloatArray:
    marked = [
        ["nan" if cell.lower() in _MISSING else cell for cell in cells] for cells in body.values()
    ]
    with suppress(ValueError):  # nearly every file is plain
        return np.array(marked, dtype=float)
    distinct = sorted({cell for cells in marked for cell in cells})
    decimal = decimal_mark(distinct)
    values = {"nan": np.nan}
    for number, cells in zip(body, marked, strict=True):
        for cell in cells:
            if cell in values:
                continue
            if not (found := readings(cell)):
                raise ValueError(
                    f"line {number} has {cell!r}, which is not a number. Correct it, or remove its "
                    "column."
                )
            if decimal is None and "," in cell:
                raise ValueError(ambiguous(cell))
            values[cell] = found.get(decimal or ".", next(iter(found.values())))
    return np.array([[values[cell] for cell in cells] for cells in marked])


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
