"""What the commands share: some arguments, their messages, and the folder of results.

Each message is written once, for Python. The command prints ``name=value`` as its flag, and advice
that differs between the two is chosen where the message is made, by ``in_python``.
"""

import argparse
import re
import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca.exceptions import SMFPCAWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.formats.text import read_json, write_json, write_tsv
from nilearn_smfpca.reporting.page import FIGURES

_FLAG_OF = {"filters": "filter", "tested": "test", "subjects": "participant_label"}
_VALUE = r"\{[^}]*\}|'[^']*'|\[[^]]*\]|[\w.+-]*\w|"
# An argument with its value, or a name that can only be an argument. Paths and quotes are spared.
_ARGUMENT = re.compile(
    rf"(?<![^\s(])(?:([a-z_]+)=({_VALUE})|([a-z]+(?:_[a-z]+)+)(?=[ ,)]|\.?$|\. ))"
)
_TABLES = ("subjects", "components", "associations", "map_associations", "regions")
_FILES = ("report.html", *(f"{name}.tsv" for name in _TABLES))
TEST_IMAGES = ("effect", "p", "partial_effect", "partial_p")
_FOLDERS = ("images", "figures", "model")
# What an earlier run may have written, and this one may not. The user's own files always stay.
_IMAGES = product(
    ("components", "components_per_sd", "significant", "mean", *TEST_IMAGES),
    ("", "_hemi-L", "_hemi-R"),
)
_OPTIONAL = (
    *_FILES,
    *(f"{name}.json" for name in _TABLES),
    "figures/reproducibility.pdf",
    *(f"images/{a}{b}.func.gii" for a, b in _IMAGES),
)


@dataclass
class Logger:
    """Prints messages in the terms of a command's flags, and keeps the warnings for the report."""

    flags: set[str]
    warnings: list[Warning] = field(default_factory=list)

    def say(self, message: object) -> None:
        """Print beside the progress bar, not among the results."""
        print(in_flags(message, self.flags), file=sys.stderr, flush=True)

    def warn(self, message: Any, *place: Any, **more: Any) -> None:
        """Say a warning, once. This takes the place of ``warnings.showwarning``."""
        if (text := in_flags(message, self.flags)) not in map(str, self.warnings):
            kind = type(message) if isinstance(message, SMFPCAWarning) else SMFPCAWarning
            self.warnings.append(kind(text))
            self.say(f"warning: {text}")


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that mean the same in all commands."""
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="the folder to write to")
    add("--mesh", nargs="+", help="a name such as fsaverage5, a file, or left and right")
    add("--session-column", metavar="COLUMN", help="identifies the visits; default: session_id")
    codes = "codes for missing values in the table, such as -9 or age=999; no other number is one"
    add("--na-values", nargs="*", action="extend", metavar="CODE", help=codes)
    add("--n-jobs", type=int, metavar="N", help="how many cores to use")
    add("--overwrite", action="store_true", help="replace other results in DIR")


def add_region_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the mask and the atlas."""
    add = parser.add_argument
    add("--mask", nargs="+", metavar="FILE", help="the vertices to use: a file, or left and right")
    add("--atlas", nargs="+", metavar="FILE", help="a parcellation: a file, or left and right")
    add("--labels", metavar="FILE", help="the atlas's names, if it has none")


def in_flags(message: object, flags: Collection[str]) -> str:
    """Reword a message for a command that has these flags, named as argparse stores them."""

    def as_flag(found: re.Match[str]) -> str:
        name, value = found[1] or found[3], found[2] or ""
        name = _FLAG_OF.get(name, name)
        if name not in flags:
            return f"{name} {value}" if value.startswith("'") else found[0]
        if value.startswith(("{'left'", "{'right'")):
            value = "LEFT RIGHT" if "'left'" in value and "'right'" in value else "FILE"
        words = re.sub(r"[]['{},]|^True$", "", value.replace(": ", "="))
        return f"--{name.replace('_', '-')} {words}".strip()

    return _ARGUMENT.sub(as_flag, str(message))


@contextmanager
def results_in(out: Path, table: Path, overwrite: bool) -> Iterator[Path]:
    """Claim a folder, and yield a draft whose files will replace the earlier results."""
    if out.is_file():
        raise FileExistsError(f"{out} is a file. Give a folder as --out.")
    drawn = [n for n in read_json(out / "figures" / FIGURES) if re.fullmatch(r"\w+\.png", n)]
    replaces = (*_OPTIONAL, *(f"figures/{name}" for name in drawn))
    with drafted(out, "results", replaces=replaces, wait=False) as draft:
        taken = [
            name
            for name in (*_FILES, *(f"{n}.json" for n in _TABLES), *_FOLDERS)
            if (out / name).exists()
        ]
        if taken and not overwrite:
            raise FileExistsError(
                f"{out} already has {', '.join(taken)}. Choose another folder, or pass --overwrite."
            )
        if any(table.resolve() == (out / name).resolve() for name in taken):
            raise FileExistsError(f"{table} would be replaced by a result. Choose another folder.")
        for name in taken:
            if (out / name).is_dir() != (name in _FOLDERS):
                raise FileExistsError(f"{out / name} is in the way of a result's name. Move it.")
        yield draft


def write_tables(folder: Path, **tables: pd.DataFrame | None) -> None:
    """Write each table that there is, with a sidecar that explains its columns, as in BIDS."""
    meanings = read_json(Path(__file__).with_name("columns.json"))
    for name, table in tables.items():
        if table is not None:
            write_tsv(folder / f"{name}.tsv", table)
            known, sidecar = meanings["all"] | meanings[name], {}
            for column in map(str, table.columns):
                text = known.get(re.sub(r"^(PC|smfpca)\d+$", r"\1#", column), known["*"])
                sidecar[column] = {"Description": text}
            write_json(folder / f"{name}.json", sidecar)


def write_subjects(
    folder: Path, subjects: pd.DataFrame, fit: Fit, table: pd.DataFrame, options: argparse.Namespace
) -> None:
    """Write the IDs, the scores under both their names, and the columns that the study used."""
    later = subjects.filter(
        [GLOBAL_MEAN, *(["excluded", "in_training"] if "in_training" in subjects else [])]
    )  # released columns keep their places
    subjects = subjects.drop(columns=later.columns)
    subjects = subjects.assign(**{name: subjects.iloc[:, i] for i, name in enumerate(fit.names)})
    terms = [
        *options.test,
        *options.covariates,
        *fit.adjusted_for,
        options.groups or fit.grouped_by or "",
    ]
    names = (find_heading(each, table.columns) for n in terms for each in (n, *n.split(":")))
    used = table[[name for name in dict.fromkeys(names) if name]].set_axis(subjects.index)
    subjects = pd.concat([subjects, later], axis=1).reset_index()
    used = used.rename(columns={name: f"{name}_input" for name in subjects}).reset_index(drop=True)
    write_tables(folder, subjects=subjects.join(used))


def codes_in(words: list[str] | None) -> dict[str, list[str]] | None:
    """Turn the words of --na-values into ``na_values``. The column "" stands for all."""
    codes: dict[str, list[str]] = {}
    for column, _, code in (word.rpartition("=") for word in words or ()):
        codes.setdefault(column, []).append(code)
    return None if words is None else codes
