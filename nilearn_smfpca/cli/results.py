"""The folder of results, which is whole or as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.text import write_tsv

_FILES = ("report.html", "subjects.tsv", "components.tsv", "associations.tsv", "regions.tsv")
_FOLDERS = ("images", "figures", "model")
# What an earlier run may have written, and this one may not. The user's own files always stay.
_OPTIONAL = (
    *_FILES,
    "figures/reproducibility.pdf",
    *(
        f"images/{name}{side}.func.gii"
        for name in ("components", "significant", "mean")
        for side in ("", "_hemi-L", "_hemi-R")
    ),
)


@contextmanager
def results_in(out: Path, table: Path, overwrite: bool) -> Iterator[Path]:
    """Claim a folder, and yield a draft whose files will replace the earlier results."""
    if out.is_file():
        raise FileExistsError(f"{out} is a file. Give a folder as --out.")
    with drafted(out, "results", replaces=_OPTIONAL, wait=False) as draft:
        taken = [name for name in (*_FILES, *_FOLDERS) if (out / name).exists()]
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
    """Write each table that there is."""
    for name, table in tables.items():
        if table is not None:
            write_tsv(folder / f"{name}.tsv", table)


def with_named_scores(subjects: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Put the ids first, and repeat the scores at the end under the components' names."""
    return subjects.assign(
        **{name: subjects.iloc[:, i] for i, name in enumerate(names)}
    ).reset_index()
