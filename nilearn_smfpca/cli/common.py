"""What both commands need: shared arguments, messages, and safe writing."""

import argparse
import json
import re
import sys
import uuid
from pathlib import Path
from typing import Any

import pandas as pd

USER_ERRORS = (ValueError, TypeError, OSError, MemoryError, ImportError)
SETTINGS, TABLE = "settings.json", "participants.tsv"  # in the output of ``maps``


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that mean the same in both commands."""
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add(
        "--mesh",
        nargs="+",
        metavar="MESH",
        help="a name such as fsaverage5, a file, or left and right",
    )
    add("--mask", nargs="+", metavar="FILE", help="the vertices to use: a file, or left and right")
    add("--atlas", nargs="+", metavar="FILE", help="a parcellation: a file, or left and right")
    add("--labels", metavar="FILE", help="the atlas's names, if it has none")
    add("--n-jobs", type=int, metavar="N", help="how many cores to use")
    add("--overwrite", action="store_true", help="replace other results in DIR")


def one_or_pair(values: list[str] | None, flag: str) -> Any:
    """Turn one or two names into what the library takes."""
    if values is None or len(values) == 1:
        return values and values[0]
    if len(values) > 2:
        raise ValueError(f"{flag} takes one file, or a left and a right one; got {len(values)}.")
    return {"left": values[0], "right": values[1]}


def say(message: str) -> None:
    """Print beside the progress bar, not among the results."""
    print(message, file=sys.stderr, flush=True)


def as_tsv(table: pd.DataFrame) -> str:
    """Write a table in which no text can become a spreadsheet's formula."""

    def inert(cell: object) -> object:
        is_risky = isinstance(cell, str) and re.match(r"\s*[-=+@]|[\t\r]", cell)
        return f"'{cell}" if is_risky else cell

    safe = table.astype(object).map(inert).rename(columns=inert)
    return str(safe.to_csv(sep="\t", index=False, na_rep="n/a", lineterminator="\n"))


def write_text(path: Path, text: str) -> None:
    """Replace a file at once, so that other jobs never see half of it."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_text(text, encoding="utf-8")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Do the same with JSON."""
    write_text(path, json.dumps(content, indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    """Return a file's object, or an empty one if it is absent or damaged."""
    try:
        content = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
