"""Find each subject's files from a path with {column} fields and *."""

import glob
import os
import re
import string
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca._checks import listed
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.images import as_pair
from nilearn_smfpca.inputs.subjects import as_text, canonical

_MARK = "FIELDMARK"  # with a digit, it stands for any value while a pattern is filled in


def as_patterns(maps: Any) -> dict[str, str]:
    """Read the ``maps`` argument: a pattern for each column of data."""
    patterns = as_pair(maps)
    patterns = patterns if isinstance(patterns, Mapping) else {"map": patterns}
    if not patterns or not (
        set(patterns) <= set(HEMISPHERES) or set(patterns) in ({"map"}, {"runs"})
    ):
        raise ValueError(f"maps must be one pattern, or those of 'left' and 'right'; got {maps!r}.")
    return {name: os.path.expanduser(pattern) for name, pattern in patterns.items()}


def fields_of(patterns: Mapping[str, str]) -> list[str]:
    """List the columns that some patterns name."""
    return sorted({name for each in patterns.values() for _, name, _, _ in _parsed(each) if name})


def _parsed(pattern: str) -> list[tuple[str, str | None, str | None, str | None]]:
    try:
        return list(string.Formatter().parse(pattern))
    except ValueError:
        raise ValueError(f"The braces in the pattern {pattern!r} are not in pairs.") from None


def filled(
    pattern: str, row: Mapping[str, Any], literal: Callable[[str], str] = glob.escape
) -> str:
    """Fill in the fields. Only the pattern's own * is a wildcard."""
    pieces = []
    for text, name, style, _ in _parsed(pattern):
        pieces.append("*".join(map(literal, text.split("*"))))
        if name:
            value = as_text(row[name]).strip()
            is_number = style and style.endswith("d") and value.isdigit()
            style = "" if value.startswith(_MARK) or not style else style
            pieces.append(literal(format(int(value) if is_number else value, style)))
    return "".join(pieces)


def matches(pattern: str, cells: pd.DataFrame, folder: Path, names: list[str]) -> pd.Series:
    """List each row's files, under another spelling of the ``names`` if only that has any."""
    rows = [dict(row) for _, row in cells.astype(object).iterrows()]
    found = [_files(folder, filled(pattern, row)) for row in rows]
    if not all(found):
        for position, own in enumerate(spellings_on_disk(pattern, cells, folder, names)):
            if not found[position] and len(own) == 1:
                found[position] = _files(folder, filled(pattern, rows[position] | own[0]))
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
            "subject and side needs its own file: put the ID's field in the pattern, next to a "
            "separator and not a *."
        )


def spellings_on_disk(
    pattern: str, cells: pd.DataFrame, folder: Path, names: list[str]
) -> list[list[dict[str, str]]]:
    """List, for each row, how files spell its values of the ``names``. An empty cell is any value.

    Another spelling counts only if it can mean no other row.
    """
    fields = [name for name in fields_of({"": pattern}) if find_heading(name, names)]
    blank = [name for name in fields if (cells[name] == "").all()]
    # Beside a *, a shorter spelling could match a part of someone else's id.
    loose = [
        n
        for n in fields
        if n not in blank and f"{{{n}}}*" not in pattern and f"*{{{n}" not in pattern
    ]
    uses = Counter(tuple(map(canonical, own)) for own in set(map(tuple, cells[loose].to_numpy())))

    @cache
    def listing(
        plain: str, escaped: str, marked: tuple[str, ...]
    ) -> dict[Any, list[dict[str, str]]]:
        regex = re.escape(os.path.normpath(folder / plain))
        found: dict[Any, list[dict[str, str]]] = defaultdict(list)
        for number in range(len(marked)):
            regex = regex.replace(f"{_MARK}{number}", rf"(?P<f{number}>[^/\\]+?)", 1)
            regex = regex.replace(f"{_MARK}{number}", f"(?P=f{number})")
        for path in _files(folder, re.sub(rf"({_MARK}\d)+", "*", escaped)):
            if hit := re.fullmatch(regex.replace(r"\*", ".*"), path):
                own = {name: hit[f"f{number}"] for number, name in enumerate(marked)}
                key = tuple(canonical(own[name]) for name in marked if name in loose)
                found[key] += [own] if own not in found[key] else []
        return found

    def spelt(row: dict[str, Any], respelt: list[str]) -> list[dict[str, str]]:
        marked, key = (*respelt, *blank), tuple(canonical(row[name]) for name in respelt)
        row = row | {name: f"{_MARK}{number}" for number, name in enumerate(marked)}
        found = listing(filled(pattern, row, str), filled(pattern, row), marked).get(key, [])
        return found if uses[key] <= 1 else []

    rows = cells.astype(object).to_dict("records")
    return [(spelt(row, []) if blank else []) or spelt(row, loose) for row in rows]


def _files(folder: Path, pattern: str) -> list[str]:
    paths = glob.glob(os.path.join(glob.escape(str(folder)), pattern), recursive=True)
    return sorted(os.path.normpath(path) for path in paths if os.path.isfile(path))
