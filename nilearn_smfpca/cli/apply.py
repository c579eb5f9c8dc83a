"""Score another cohort with a saved model, test it, and write a short report."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca.analysis.new_cohort import adapt_model, score_new_cohort
from nilearn_smfpca.cli import common
from nilearn_smfpca.cli.cohort import (
    Inputs,
    add_cohort_arguments,
    check_tests,
    run_tests,
    write_tests,
)
from nilearn_smfpca.cli.common import Logger
from nilearn_smfpca.decomposition import adopt, cohort_of, fit_of
from nilearn_smfpca.exceptions import InferenceWarning, OutlierWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.masking import check_order
from nilearn_smfpca.inputs.geometry import as_geometry
from nilearn_smfpca.inputs.images import one_or_pair
from nilearn_smfpca.inputs.volumes import PROJECTED
from nilearn_smfpca.plotting.common import pyplot
from nilearn_smfpca.reporting import report_of_new_cohort
from nilearn_smfpca.reporting.study import Study
from nilearn_smfpca.storage.saving import load_model

EXAMPLE = """\
  smfpca apply results/model other_maps --out replication --adapt --test age"""
_SEED = ("seed", "hemi", "radius")  # with other values of these, a map is of another thing
_SHIFTED = 1.0  # in SDs of the training scores, beyond twice the standard error


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add = parser.add_argument
    add("model", type=Path, metavar="MODEL", help="the folder 'model' that smfpca fit wrote")
    add_cohort_arguments(parser)
    common.add_shared_arguments(parser)
    add("--adapt", action="store_true", help="learn new sites, or other levels, from this cohort")
    add("--outliers", choices=["warn", "exclude", "ignore"], help="default: as in the model's fit")


def run(options: argparse.Namespace, logger: Logger) -> int:
    """Check that the maps suit the model, and only then replace earlier results."""
    pyplot().switch_backend("agg")
    model, inputs = load_model(options.model), Inputs.read(options)
    fit = fit_of(model.set_params(n_jobs=options.n_jobs))
    params = fit.params.changed(outliers=options.outliers or fit.params.outliers)
    adopt(model, fit := replace(fit, params=params))
    recipe = inputs.folder.recipe if inputs.folder else None
    _check_mesh(fit, options.mesh or (recipe.mesh if recipe else None))
    _check_settings(fit.seed_settings, recipe.portable if recipe else None)
    check_tests(inputs, options, fit.adjusted_for)
    if (options.out / "model").exists():
        raise FileExistsError(f"{options.out} holds the results of a fit. Choose another folder.")

    with common.results_in(options.out, inputs.path, options.overwrite) as draft:
        if options.adapt:
            model = adapt_model(model, inputs.cohort)
        cohort = cohort_of(model, inputs.cohort)
        if cohort.kind == "volumes":
            warn(PROJECTED)
        check_order(cohort, fit.used)
        subjects, ratios = score_new_cohort(fit_of(model), cohort)
        _warn_if_unlike(fit, subjects)
        unit = options.unit or (fit.discovery or {}).get("unit")
        study = Study(model, inputs.cohort, unit=unit, methods=inputs.methods)
        tested = inputs.cohort[~subjects.excluded.to_numpy()]
        study = run_tests(replace(study, warnings=logger.warnings), tested, tested, options)
        if study.associations is not None:
            study.associations["n_excluded"] += subjects.excluded.sum()
        common.write_subjects(draft, subjects, fit, inputs.covariates, options)
        write_tests(study, draft)
        (figures := draft / "figures").mkdir()
        report_of_new_cohort(study, subjects, ratios, figures).save_as_html(draft / "report.html")
    print(f"Wrote {options.out / 'report.html'}, with the results beside it.")
    return 0


def _check_mesh(fit: Fit, names: list[str] | None) -> None:
    """Compare the triangles. The white and the pial surface of one template are one mesh."""
    if not names:
        return
    try:
        theirs = as_geometry(one_or_pair(names, "mesh"))
    except OSError as error:
        warn(f"The maps' mesh is not compared with the model's: {error}")
        return
    if not fit.geometry.matches(theirs.polymesh(), with_coordinates=False):
        ours = fit.geometry
        raise ValueError(
            f"The maps are on another mesh ({' '.join(names)}, {theirs.n_vertices} vertices) than "
            f"the model ({ours.origin.template or 'its own'}, {ours.n_vertices} vertices). Make "
            "them on the model's mesh."
        )


def _check_settings(trained: dict[str, str] | None, given: dict[str, str] | None) -> None:
    if trained is None and given is None:
        return
    if trained is None or given is None:
        lacking = "The model does" if trained is None else "These maps do"
        warn(
            f"{lacking} not record the settings of smfpca maps. Check that both cohorts' maps have "
            "the same seed and cleaning."
        )
        return
    differs = [name for name, value in trained.items() if given.get(name) != value]
    other = [
        f"{n.replace('_', ' ')} {given.get(n)} here and {trained[n]} in the model" for n in differs
    ]
    message = f"The maps were made with other settings: {listed(other, '; ')}."
    if set(differs) & set(_SEED):
        raise ValueError(f"{message} Scores of another seed are invalid. Run smfpca maps again.")
    if other:
        warn(f"{message} That may shift the scores.")


def _warn_if_unlike(fit: Fit, table: pd.DataFrame) -> None:
    if known := list(table.index[table.in_training]):
        warn(
            f"{len(known)} of the {len(table)} maps are of people in the training cohort: "
            f"{listed(known)}. With them, the tests are not an independent replication.",
            InferenceWarning,
        )
    if len(flagged := table.query("flagged")) and fit.params.outliers != "ignore":
        lines = [f"- {name}: {reason}" for name, reason in flagged.reason.items()]
        advice = " Check the maps' unit and mesh." if len(flagged) > len(table) / 2 else ""
        if count := table.excluded.sum():
            advice += f" The tests leave out {count} of them."
        heading = f"{len(flagged)} of {len(table)} subjects are flagged.{advice}"
        warn(heading + "\n" + listed(lines, "\n"), OutlierWarning)
    shifts = table[~table.excluded].iloc[:, : fit.count].mean().abs() / fit.score_sd
    limit = _SHIFTED + 2 / np.sqrt(len(table))
    if shifted := [name for name, shift in zip(fit.names, shifts, strict=True) if shift > limit]:
        warn(
            f"The whole cohort lies up to {shifts.max():.1f} SDs from the training cohort, on "
            f"{listed(shifted)}. Compare scores within it, and not between the two.",
            InferenceWarning,
        )
