"""Find each subject's files from a path with {column} fields and *."""

import glob
import os
import re
import string
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.ids import as_text, canonical, spellings
from nilearn_smfpca.inputs.images import as_pair

_MARK = "SESSIONMARK"  # stands for a session while a pattern is filled in


def as_patterns(maps: Any) -> dict[str, str]:
    """Read the ``maps`` argument: a pattern for each column of data."""
    patterns = as_pair(maps)
    patterns = patterns if isinstance(patterns, Mapping) else {"map": patterns}
    if not patterns or not (set(patterns) <= set(SIDES) or set(patterns) in ({"map"}, {"runs"})):
        raise ValueError(f"maps must be one pattern, or those of 'left' and 'right'; got {maps!r}.")
    return {name: os.path.expanduser(pattern) for name, pattern in patterns.items()}


def fields_of(patterns: Mapping[str, str]) -> list[str]:
    """List the columns that some patterns name."""
    return sorted({name for each in patterns.values() for _, name, _, _ in _parsed(each) if name})


def sessions_found(pattern: str, cells: pd.DataFrame, field: str, folder: Path) -> list[list[str]]:
    """List, for each row, the values of a field under which it has files."""
    found = []
    for _, row in cells.assign(**{field: _MARK}).astype(object).iterrows():
        full = os.path.normpath(os.path.join(glob.escape(str(folder)), filled(pattern, row)))
        text = re.escape(os.path.normpath(folder / filled(pattern, row, escape=False)))
        text = text.replace(_MARK, r"([^/\\]+?)", 1).replace(_MARK, r"\1").replace(r"\*", ".*")
        paths = glob.glob(full.replace(_MARK, "*"), recursive=True)
        found.append(sorted({hit[1] for path in paths if (hit := re.fullmatch(text, path))}))
    return found


def _parsed(pattern: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(string.Formatter().parse(pattern))
    except ValueError:
        raise ValueError(f"The braces in the pattern {pattern!r} are not in pairs.") from None


def filled(pattern: str, row: pd.Series, escape: bool = True) -> str:
    """Fill in the fields. Only the pattern's own * is a wildcard."""
    pieces, literal = [], glob.escape if escape else str
    for text, name, style, _ in _parsed(pattern):
        pieces.append("*".join(map(literal, text.split("*"))))
        if name:
            value = as_text(row[name]).strip()
            is_number = style and style.endswith("d") and value.isdigit()
            pieces.append(literal(format(int(value) if is_number else value, style or "")))
    return "".join(pieces)


def matches(pattern: str, cells: pd.DataFrame, id_column: str, folder: Path) -> pd.Series:
    """List each row's files, under another spelling of its id if only that has any."""

    def files(row: pd.Series) -> list[str]:
        full = os.path.join(glob.escape(str(folder)), filled(pattern, row))
        paths = glob.glob(full, recursive=True)
        return sorted(os.path.normpath(path) for path in paths if os.path.isfile(path))

    field = find_heading(str(id_column), cells.columns)
    # Beside a *, a shorter spelling could match a part of someone else's id.
    may_respell = field is not None and "}*" not in pattern and f"*{{{field}" not in pattern
    people = [as_text(each) for each in cells[field]] if field else list(cells.index)
    uses, found = Counter(map(canonical, set(people))), []
    for subject, (_, row) in zip(people, cells.astype(object).iterrows(), strict=True):
        found.append(files(row))
        if may_respell and not found[-1] and uses[canonical(subject)] == 1:
            others = {
                tuple(files(row.mask(row.index == field, each))) for each in spellings(subject)
            }
            if len(others := others - {()}) == 1:
                found[-1] = list(others.pop())
    return pd.Series(found, cells.index)


def check_files(found: pd.DataFrame) -> None:
    """Refuse several files for one map, and one file for several."""
    cells = found.stack().droplevel(1)
    if "runs" not in found and len(several := cells[cells.map(len) > 1]):
        raise ValueError(
            f"A pattern matches several files for {listed(list(several.index.unique()))}, such as "
            f"{listed(several.iloc[0], most=4)}. Make it more specific."
        )
    files = cells.explode()
    if files.duplicated().any():
        shared = files[files == files[files.duplicated()].iloc[0]]
        raise ValueError(
            f"{shared.iloc[0]} is matched more than once, for {listed(list(shared.index))}. Each "
            "subject and side needs its own file: put the id's field in the pattern, next to a "
            "separator and not a *."
        )
