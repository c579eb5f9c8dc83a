"""Read a table of text cells under a header, as programs, spreadsheets and people save it.

``tables.py`` makes numbers of the cells, and ``records.py`` columns under a header.
"""

import codecs
import csv
import gzip
import io
import itertools
import re
import statistics
import unicodedata
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from nilearn_smfpca._checks import about, listed, warn
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.numerals import readings

ID_COLUMN, NDA_IDS = "participant_id", ("subjectkey", "src_subject_id")
Rows: TypeAlias = dict[int, list[str]]  # by line number

_BYTE_ORDER_MARKS = {"utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)}
_BYTE_ORDER_MARKS["utf-16"] = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # as surrogateescape keeps such bytes
_NOT_OF_THE_TABLE = re.compile(r"sep=.|```\w*")  # Excel's hint, and a code fence
_DELIMITERS = "\t;|,"


def read_table(path: PathLike, known: str = ID_COLUMN) -> pd.DataFrame:
    """Return the cells as text, indexed by line. A ``known`` heading helps to find the header."""
    with about(f"{path} cannot be read as a table"):
        raw = read_bytes(path)
        if raw.startswith(b"PK\3\4"):
            return _table(_sheet(sheet_rows(raw), known, path), known, path)
        text, is_guessed = decode(raw)
        if is_guessed:
            warn(
                f"{path} is not UTF-8, and was read as Windows-1252. If its letters come out "
                "wrong, save it as UTF-8."
            )
        return _table(text_rows(text), known, path)


def read_lines(path: PathLike) -> list[str]:
    """Return the lines of a text file, without comments and empty ones."""
    with about(f"{path} cannot be read"):
        lines = map(str.strip, decode(read_bytes(path))[0].splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _sheet(sheets: dict[str, Rows], known: str, path: PathLike) -> Rows:
    """Take the longest sheet that has the known heading, or else that has a table at all."""
    tables = [
        name for name, rows in sheets.items() if sum(_filled(r) > 1 for r in rows.values()) > 1
    ]
    headed = [name for name in sheets if _line_with(known, sheets[name])]
    candidates = headed or tables or list(sheets)
    chosen = max(candidates, key=lambda name: len(sheets[name]))
    if others := [repr(name) for name in candidates if name != chosen]:
        warn(
            f"{path} has several tables. The sheet {chosen!r} was read, and not {listed(others)}. "
            "To use another, save it as a file of its own."
        )
    return sheets[chosen]


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _line_with(heading: str, rows: Rows) -> int | None:
    """Find the line with a heading. A column that lists the headings, as in a codebook, is none."""
    lines = (
        n for n, cells in rows.items() if plain(heading) in (plain(c.lstrip("#")) for c in cells)
    )
    line = next(lines, None)
    above = [cells for number, cells in rows.items() if line and number < line]
    if line and any(_filled(cells) >= _filled(rows[line]) > 1 for cells in above[-1:]):
        return None
    return line


def _header_line(rows: Rows, known: str) -> int:
    if line := _line_with(known, rows):
        return line
    # A title fills fewer cells than the header, which fills about as many as any row.
    filled = {n: _filled(cells) for n, cells in rows.items() if not cells[0].startswith("# ")}
    most = max(filled.values(), default=0)
    line = next((n for n, count in filled.items() if count >= max(most - 1, min(most, 2))), None)
    headings = [cell for cell in rows[line] if cell] if line else []
    below = [cells for number, cells in rows.items() if line and number > line]
    if not line or (below and _kinds(headings) == _kinds(below[0]) and any(_kinds(headings))):
        raise ValueError("it seems to have no header. Add a first row that names every column.")
    return line


def _kinds(cells: list[str]) -> list[bool]:
    return [bool(readings(cell)) for cell in cells if cell]


def _table(rows: Rows, known: str, path: PathLike) -> pd.DataFrame:
    rows = {n: c for n, c in rows.items() if _filled(c) > 1 or not c[0].startswith("# ")}
    if len(rows) < 2:
        raise ValueError("it has no rows below a header.")
    first = _header_line(rows, known)
    header = [re.sub("^# ", "", cell) for cell in rows[first]]
    body = {number: cells for number, cells in rows.items() if number > first and cells != header}
    if not body:
        raise ValueError("it has no rows below a header.")
    if all(len(cells) == len(header) + 1 and cells[-1] for cells in body.values()):
        header = ["", *header]  # R gives row names no heading
    line, cells = next(iter(body.items()))
    if header[0] and not cells[0] and not re.search(r"\d", "".join(cells)) and len(body) > 1:
        warn(f"{path}: line {line} is taken for a row of units, and skipped.")
        del body[line]
    elif any(name in NDA_IDS and " " in cell for name, cell in zip(header, cells, strict=False)):
        del body[line]  # NDA describes each column below its heading
    for number, cells in body.items():
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {number} has {len(cells)} cells, but the header has {len(header)}. Put "
                "quotes around text or numbers that hold the delimiter."
            )
    if twice := [name for name, count in Counter(header).items() if name and count > 1]:
        raise ValueError(f"it has several columns named {twice[0]!r}. Rename them.")
    padded = [(cells + [""] * len(header))[: len(header)] for cells in body.values()]
    table = pd.DataFrame(padded, index=list(body), columns=header, dtype=object)
    return table.loc[:, (table.columns != "") | (table != "").any().to_numpy()]


def read_bytes(path: PathLike) -> bytes:
    """Read a file, gzipped or not."""
    raw = Path(path).expanduser().read_bytes()
    try:
        return gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error):
        raise ValueError("it is truncated or damaged. Copy it again.") from None


def decode(raw: bytes) -> tuple[str, bool]:
    """Return the text, and whether some bytes had to be taken for Windows-1252."""
    encoding = next((name for name, own in _BYTE_ORDER_MARKS.items() if raw.startswith(own)), None)
    if encoding is None and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    if encoding is None:
        text = raw.decode("utf-8-sig", errors="surrogateescape")
    else:
        text = raw.decode(encoding, errors="replace")
    text, n_guessed = _NOT_UTF8.subn(_as_windows_1252, text)
    if "\0" in text:
        raise ValueError("it has NUL bytes, so it is damaged or not text. Save it as TSV or CSV.")
    return unicodedata.normalize("NFC", text.replace("\x1a", "")), n_guessed > 0


def text_rows(text: str) -> Rows:
    """Find the delimiter, and return the rows that are not empty."""
    lines = re.split(r"\r\n|\r|\n", text)
    lines = ["" if _NOT_OF_THE_TABLE.fullmatch(line.strip()) else line for line in lines]
    delimiter = _delimiter([line.strip() for line in lines if not _is_blank_or_comment(line)])
    if delimiter is None:
        return _tidied({number: [line] for number, line in enumerate(lines, start=1)})
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return _tidied(_split(lines, delimiter))


def sheet_rows(raw: bytes) -> dict[str, Rows]:
    """Return the rows of each visible sheet of a workbook."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("it is a spreadsheet. Install openpyxl, or save it as TSV.") from None
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
    except Exception as error:  # a damaged archive raises many unrelated types
        raise ValueError(f"it is not a whole .xlsx file ({error!r}). Save it as TSV.") from None
    return {
        sheet.title: _tidied({n: list(map(_shown, row)) for n, row in enumerate(sheet.rows, 1)})
        for sheet in book.worksheets
        if sheet.sheet_state == "visible"
    }


def find_heading(name: str, headings: Iterable[object]) -> str | None:
    """Find a column by its name, or else the only one that differs by case or separators."""
    headings = list(headings)
    if name in headings:
        return name
    alike = [each for each in headings if isinstance(each, str) and plain(each) == plain(name)]
    return alike[0] if len(alike) == 1 else None


def plain(heading: str) -> str:
    """Write "Participant Id" as participant_id."""
    return re.sub(r"[\s_-]+", "_", heading.strip().casefold())


def _as_windows_1252(found: re.Match[str]) -> str:
    return found[0].encode("utf-8", "surrogateescape").decode("cp1252", errors="replace")


def _is_blank_or_comment(line: str) -> bool:
    return not line.strip() or line.lstrip().startswith("# ")


def _tidied(rows: Rows) -> Rows:
    rows = {
        number: [cell.replace("\N{NO-BREAK SPACE}", " ").strip() for cell in cells]
        for number, cells in rows.items()
    }
    return {number: cells for number, cells in rows.items() if any(cells)}


def _shown(cell: object) -> str:
    """Write a cell as the spreadsheet shows it, with the leading zeros of its format."""
    value, style = getattr(cell, "value", None), getattr(cell, "number_format", None) or ""
    if isinstance(value, int) and re.fullmatch("0+", style):
        return str(value).zfill(len(style))
    if isinstance(value, float) and re.fullmatch(r"-?\d+\.\d{3}", str(value)):
        return f"{value}0"  # so that its point cannot be taken to group thousands
    return "" if value is None else str(value)


def _delimiter(lines: list[str]) -> str | None:
    """Choose what splits the most lines. A space stands for any run of them."""
    lines = [re.sub(r'"[^"\t]*"', "x", line) for line in lines]
    counts = {each: sum(each in line for line in lines) for each in _DELIMITERS}
    best = max(counts, key=counts.__getitem__)
    body = lines[len(lines) // 2 :]
    is_spaced = all(" " in line for line in body)
    if best == "," and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in lines):
        if is_spaced:
            return " "
        if _are_decimal_commas(lines):
            return None
    if 2 * counts[best] >= len(lines) and any(best in line for line in body):
        return best
    return " " if is_spaced else "\t"


def _are_decimal_commas(lines: list[str]) -> bool:
    """Tell a single column with decimal commas from two columns of whole numbers."""
    pairs = [line for line in lines if "," in line]
    if not all(re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", pair) for pair in pairs):
        return False
    if len(pairs) < len(lines) or any(re.search(r",0\d|^-0,", pair) for pair in pairs):
        return True
    raise ValueError(
        f"it is ambiguous whether {pairs[0]!r} is one number with a decimal comma or two columns. "
        "Add a header row, or use decimal points."
    )


def _split(lines: list[str], delimiter: str) -> Rows:
    """Honour quotes where that gives a whole row. Any others are text, and swallow nothing."""
    alone = [_quoted([line], delimiter)[0] for line in lines]
    literal = [_unquoted(line, delimiter) for line in lines]
    widths = [len(own or bare) for own, bare in zip(alone, literal, strict=True) if any(bare)]
    width = max(statistics.multimode(widths), default=0)
    rows, index = {}, 0
    while index < len(lines):
        cells, n_lines = alone[index], 1
        if cells is None:  # a quote is still open at the end of the line
            cells, n_lines = _quoted(itertools.islice(lines, index, None), delimiter)
            n_whole = sum(len(each) >= width for each in literal[index : index + n_lines])
            if cells is None or len(cells) < width or n_whole > 1:
                cells, n_lines = literal[index], 1
        elif len(cells) < width == len(literal[index]) and '"' in literal[index]:
            cells = literal[index]  # two ditto marks are no quotation
        rows[index + 1] = cells
        index += n_lines
    return rows


def _quoted(lines: Iterable[str], delimiter: str) -> tuple[list[str] | None, int]:
    """Read one row, or None if its quotes do not pair up, and count the lines that it takes."""
    ended = (line + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return next(reader), reader.line_num
    except csv.Error:
        return None, 1


def _unquoted(line: str, delimiter: str) -> list[str]:
    cells = line.split(None if delimiter == " " else delimiter)
    if '"' not in line:
        return cells
    return [re.sub(r'^"(.*)"$', r"\1", cell.strip()) for cell in cells]


def columns_of(table: pd.DataFrame | None, names: Sequence[str], what: str) -> pd.DataFrame:
    """Pick columns under these names, in whatever case the table has them."""
    if table is None:
        raise ValueError(
            f"{what} names the columns {list(names)}, so X must be a cohort table that has them. "
            "See load_cohort."
        )
    found = {name: find_heading(name, table.columns) for name in names}
    if absent := [name for name, heading in found.items() if heading is None]:
        raise ValueError(
            f"{what} names {absent}, which the cohort table lacks. Its columns are "
            f"{listed(list(table.columns), most=30)}."
        )
    return table[list(found.values())].set_axis(list(found), axis=1)
