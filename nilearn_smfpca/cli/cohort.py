"""The flags that name a cohort's maps and the tests on it, and reading what they name."""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from nilearn_smfpca._checks import check_positive, collected, listed
from nilearn_smfpca.analysis.associations import associate_scores
from nilearn_smfpca.analysis.maps import associate_maps
from nilearn_smfpca.analysis.terms import Term, tested_columns
from nilearn_smfpca.cli.common import TEST_IMAGES, codes_in, write_tables
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.tables import ID_COLUMN, columns_of, find_heading, read_table
from nilearn_smfpca.formats.text import read_json
from nilearn_smfpca.inputs.cohort_table import DATA_COLUMNS, FROM_VOLUMES, find_cohort
from nilearn_smfpca.inputs.column_types import NA_VALUES
from nilearn_smfpca.inputs.covariates import terms_of
from nilearn_smfpca.inputs.subjects import people_of, subjects_of, with_visit_columns
from nilearn_smfpca.reporting.study import Study
from nilearn_smfpca.storage.folder import SETTINGS, TABLE, MapsFolder, Recipe
from nilearn_smfpca.storage.provenance import exclusions_of, has_volumes, methods_of
from nilearn_smfpca.storage.writing import save_surface_image

COLUMNS: dict[str, Any] = {"nargs": "+", "default": [], "metavar": "COLUMN", "action": "extend"}


def add_cohort_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the table, its maps and its tests."""
    add = parser.add_argument
    add("table", type=Path, metavar="TABLE", help="a row per subject, or the output of smfpca maps")
    pattern = "each subject's file, from TABLE's folder, with {column} and *; or one stacked file"
    add("--maps", metavar="PATTERN", help=pattern)
    add("--left", metavar="PATTERN", help="the same for the left hemisphere")
    add("--right", metavar="PATTERN", help="and for the right")
    add("--id-column", metavar="COLUMN", help="default: participant_id, or else the first")
    add("--by-session", action="store_true", help="require a row for each session")
    add("--test", **COLUMNS, help="relate the scores and the maps to these; A:B is an interaction")
    add("--covariates", **COLUMNS, help="hold these fixed in the tests only")
    draws = "of the tests; default: 5000 for the scores and 1000 for the maps"
    add("--n-permutations", type=int, metavar="N", help=draws)
    add("--categorical", **COLUMNS, help="columns whose numbers are codes")
    add("--groups", metavar="COLUMN", help="families; default: each person's visits")
    add("--unit", help="the data's unit, for the figures")


@dataclass(frozen=True)
class Inputs:
    """A cohort and, if ``smfpca maps`` made it, its folder and each row's sidecar."""

    path: Path
    cohort: pd.DataFrame
    folder: MapsFolder | None
    records: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, options: argparse.Namespace) -> "Inputs":
        """Find the maps. None is read yet, unless they are stacked."""
        path = options.table / TABLE if options.table.is_dir() else options.table
        if not path.is_file():
            raise FileNotFoundError(f"{path} does not exist. Give a table, or a folder of maps.")
        patterns = _patterns(options, path)
        folder = MapsFolder.open(path.parent) if patterns == {"map": "{map}"} else None
        words = options.na_values
        if (
            words is None
            and folder
            and read_json(folder.path / SETTINGS).get(NA_VALUES) is not None
        ):
            words = []  # smfpca maps was told the codes, and has removed them
        columns = options.id_column, options.session_column
        cohort = find_cohort(path, patterns, *columns, codes_in(words), options.categorical)
        columns_of(cohort, options.categorical, "--categorical")
        labels = [find_heading(name, cohort.columns) for name in options.categorical]
        cohort = cohort.astype(dict.fromkeys(labels, "category"))
        cohort = with_visit_columns(cohort, subjects_of(cohort))
        if options.by_session and people_of(cohort) is None:
            raise ValueError(
                f"{path} has one row per subject. For a row per session, make the maps with "
                "--by-session, or give the table a column 'session_id'."
            )
        records = {} if folder is None else _records(folder, cohort)
        cohort.attrs[FROM_VOLUMES] = has_volumes(records)
        return cls(path, cohort, folder, records)

    @property
    def methods(self) -> str | None:
        """How the maps were made."""
        if self.folder is None:
            return None
        return f"{methods_of(self.folder, self.records)} {exclusions_of(self.folder)}".strip()

    @property
    def covariates(self) -> pd.DataFrame:
        """The table without its maps."""
        return self.cohort.drop(columns=list(DATA_COLUMNS), errors="ignore")


def check_tests(inputs: Inputs, options: argparse.Namespace, removed: list[str]) -> None:
    """Meet now the errors that the tests would raise after the long work."""
    if options.n_permutations is not None:
        check_positive(options.n_permutations, "--n-permutations", whole=True)
    terms_of(inputs.cohort, options.covariates, "--covariates")
    columns_of(inputs.cohort, [options.groups] if options.groups else [], "--groups")
    if options.test:
        removed = [name for name in removed if name != GLOBAL_MEAN]  # which comes with the maps
        fixed = list(dict.fromkeys([*removed, *options.covariates]))
        table, is_complete = tested_columns(inputs.cohort, options.test, fixed, removed)
        with collected():
            for name in options.test:
                Term.of(table[is_complete], name, fixed)


def run_tests(
    study: Study, table: pd.DataFrame, cohort: pd.DataFrame, options: argparse.Namespace
) -> Study:
    """Add the tests that the flags ask for. ``table`` needs no maps if the scores are known."""
    if not options.test:
        return study
    settings = {"adjust": options.covariates, "groups": options.groups}
    if options.n_permutations:
        settings["n_permutations"] = options.n_permutations
    return replace(
        study,
        associations=associate_scores(study.model, table, options.test, **settings),
        map_associations=associate_maps(study.model, cohort, options.test, **settings),
    )


def write_tests(study: Study, folder: Path) -> None:
    """Write the tables and the images of the tests."""
    if (found := study.map_associations) is not None:
        write_tables(folder, associations=study.associations, map_associations=found.table)
        for name in TEST_IMAGES:
            img, path = getattr(found, f"{name}_img"), folder / "images" / f"{name}.func.gii"
            save_surface_image(
                img, path, mask=study.model.mask_img_, names=list(found.table.variable)
            )


def _patterns(options: argparse.Namespace, table: Path) -> dict[str, str]:
    sides = {side: getattr(options, side) for side in HEMISPHERES if getattr(options, side)}
    if options.maps and sides:
        raise ValueError("Give --maps, or --left and --right, not both.")
    if options.maps or sides:
        return sides or {"map": options.maps}
    headings = read_table(table, options.id_column or ID_COLUMN).columns
    if own := [name for name in ("map", *HEMISPHERES) if find_heading(name, headings)]:
        return {name: f"{{{name}}}" for name in own}
    raise ValueError(f"{table} has no column 'map'. Give --maps PATTERN, or --left and --right.")


def _records(folder: MapsFolder, cohort: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Read the sidecars, and refuse maps that were made with other settings than the folder's."""
    sidecars = cohort["map"].str.removesuffix(".dscalar.nii") + ".json"
    records = {name: record for name, path in sidecars.items() if (record := read_json(Path(path)))}
    if mixed := [n for n, record in records.items() if Recipe.stored_in(record) != folder.recipe]:
        raise ValueError(
            f"The maps of {listed(mixed)} were made with other settings than those of "
            f"{folder.path}. Run smfpca maps again."
        )
    return records
