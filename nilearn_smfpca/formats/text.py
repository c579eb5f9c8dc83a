"""Write and read back the TSV and JSON files of results."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca.formats.numerals import readings

_FORMULA = r"\s*[-=+@]|[\t\r]"


def write_tsv(path: Path, table: pd.DataFrame) -> None:
    """Write a table in which no text can become a spreadsheet's formula."""

    def inert(cell: object) -> object:
        is_risky = isinstance(cell, str) and re.match(_FORMULA, cell) and not readings(cell)
        return f"'{cell}" if is_risky else cell

    safe = table.astype(object).map(inert).rename(columns=inert)
    text = safe.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n")
    path.write_text(text, encoding="utf-8")


def as_typed(cell: str) -> str:
    """Undo that protection."""
    return re.sub(f"^'(?={_FORMULA})", "", cell)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write an object, readably."""
    path.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """Return a file's object, or an empty one if it is absent or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
