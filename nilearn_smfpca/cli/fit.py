"""Fit a cohort's maps, and write the report, the tables, the images and the model."""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca import plotting
from nilearn_smfpca.analysis.associations import associate_scores
from nilearn_smfpca.analysis.bootstrap import bootstrap_components
from nilearn_smfpca.analysis.regions import region_table
from nilearn_smfpca.analysis.saving import save_model
from nilearn_smfpca.analysis.writing import save_surface_image
from nilearn_smfpca.cli import common
from nilearn_smfpca.decomposition.estimator import SMFPCA
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.formats.records import read_records
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.inputs.atlases import read_atlas, region_values
from nilearn_smfpca.inputs.covariates import Coding, as_names, columns_of
from nilearn_smfpca.inputs.geometry import as_geometry
from nilearn_smfpca.inputs.table import DATA_COLUMNS, find_cohort
from nilearn_smfpca.plotting.common import pyplot

EXAMPLE = """\
  smfpca fit participants.tsv --out results --mesh fsaverage5 --adjust site --test age group \\
      --left '{participant_id}/lh.thickness.mgh' --right '{participant_id}/rh.thickness.mgh'
  smfpca fit maps/participants.tsv --out results"""
_OUTPUTS = ("report.html", "subjects.tsv", "components.tsv", "associations.tsv", "regions.tsv")
_FOLDERS = ("images", "figures", "model")
_DPI = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add = parser.add_argument
    columns: dict[str, Any] = {"nargs": "+", "default": [], "metavar": "COLUMN", "action": "extend"}
    add("table", type=Path, metavar="TABLE", help="a row per subject, or the output of smfpca maps")
    add(
        "--maps",
        metavar="PATTERN",
        help="each subject's file, from TABLE's folder, with {column} and *",
    )
    add("--left", metavar="PATTERN", help="the same for the left hemisphere")
    add("--right", metavar="PATTERN", help="and for the right")
    common.add_shared_arguments(parser)
    add("--id-column", metavar="COLUMN", help="default: participant_id, or else the first")
    add("--adjust", **columns, help="regress these out of the maps")
    add("--test", **columns, help="relate the scores to these")
    add("--covariates", **columns, help="hold these fixed in the tests only")
    add("--categorical", **columns, help="columns whose numbers are codes")
    add("--groups", metavar="COLUMN", help="families, which stay together")
    add("--n-components", type=int, metavar="N", help="default: as many as replicate")
    add("--fwhm", type=float, metavar="MM", help="default: chosen by cross-validation")
    add("--outliers", choices=["warn", "exclude", "ignore"], default="warn", help="default: warn")
    add("--missing-values", type=float, default=np.nan, metavar="CODE", help="such as 0")
    add("--n-resamples", type=int, default=200, metavar="N", help="of the bootstrap; default: 200")
    add("--unit", help="the data's unit, for the figures")


def run(options: argparse.Namespace) -> int:
    """Check all that can be checked, do the study, and only then touch the output folder."""
    out, table = (
        options.out,
        options.table / common.TABLE if options.table.is_dir() else options.table,
    )
    taken = [name for name in (*_OUTPUTS, *_FOLDERS) if (out / name).exists()]
    if taken and not options.overwrite:
        raise FileExistsError(
            f"{out} already has {', '.join(taken)}. Choose another folder, or pass --overwrite."
        )
    if any(table.resolve() == (out / name).resolve() for name in taken):
        raise FileExistsError(f"{table} would be replaced by a result. Choose another folder.")
    if not 2 <= options.n_resamples <= 100_000:
        raise ValueError(f"--n-resamples must be from 2 to 100000, got {options.n_resamples}.")
    pyplot().switch_backend("agg")
    patterns = _patterns(options, table)
    made = (
        {}
        if options.maps or options.left or options.right
        else common.read_json(table.with_name(common.SETTINGS))
    )
    mesh = common.one_or_pair(options.mesh or made.get("settings", {}).get("mesh"), "--mesh")
    if mesh is None:
        raise ValueError(
            "Give --mesh: a name such as fsaverage5, a file, or a left and a right file."
        )
    geometry = as_geometry(mesh).narrowed_to(set(patterns) & set(SIDES))
    cohort = find_cohort(table, patterns, options.id_column, None, options.categorical)
    for name in ("adjust", "test", "covariates", "categorical"):
        columns = columns_of(cohort, getattr(options, name), f"--{name}")
        setattr(options, name, [find_heading(each, cohort.columns) for each in columns])
    cohort = cohort.astype(dict.fromkeys(options.categorical, "category"))
    _check_columns(cohort, options)
    if (atlas := common.one_or_pair(options.atlas, "--atlas")) is not None:
        region_values(read_atlas(atlas, options.labels), None, geometry)
    model = SMFPCA(
        "auto" if options.n_components is None else options.n_components,
        mesh=geometry.polymesh(),
        mask=common.one_or_pair(options.mask, "--mask"),
        adjust=options.adjust,
        missing_values=options.missing_values,
        outliers=options.outliers,
        fwhm=options.fwhm,
        n_jobs=options.n_jobs,
        verbose=1,
    )

    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=out, prefix=".draft") as name:
        print(f"Reading the maps of {len(cohort)} subjects", flush=True)
        model.fit(cohort, groups=options.groups)
        _write_study(model, cohort, atlas, options, made.get("methods"), draft := Path(name))
        _move_in(draft, out)
    print(f"Wrote {out / 'report.html'}, with the tables, images and model beside it.")
    return 0


def _patterns(options: argparse.Namespace, table: Path) -> dict[str, str]:
    sides = {side: getattr(options, side) for side in SIDES if getattr(options, side)}
    if options.maps and sides:
        raise ValueError("Give --maps, or --left and --right, not both.")
    if options.maps or sides:
        return sides or {"map": options.maps}
    headings = read_records(table).columns
    if own := [name for name in ("map", *SIDES) if find_heading(name, headings)]:
        return {name: f"{{{name}}}" for name in own}
    raise ValueError(f"{table} has no column 'map'. Give --maps PATTERN, or --left and --right.")


def _check_columns(cohort: pd.DataFrame, options: argparse.Namespace) -> None:
    """Meet now the errors that the tests would raise after the fit."""
    for name in ("adjust", "test", "covariates", "groups"):
        columns_of(cohort, as_names(getattr(options, name), name), f"--{name}")
    if both := set(options.test) & set(options.adjust):
        raise ValueError(f"--adjust removes {sorted(both)} from the maps, so it cannot be tested.")
    Coding.learn(cohort[options.adjust], lambda text: None)
    for name in options.test:
        names = list(dict.fromkeys([*options.adjust, *options.covariates, name]))
        Coding.learn(cohort[names].dropna(), lambda text: None)


def _write_study(
    model: SMFPCA,
    cohort: pd.DataFrame,
    atlas: Any,
    options: argparse.Namespace,
    methods: str | None,
    folder: Path,
) -> None:
    save_model(model, folder / "model")
    bootstrap = bootstrap_components(
        model, cohort, n_resamples=options.n_resamples, groups=options.groups, verbose=1
    )
    effects = regions = None
    if options.test:
        covariates = cohort.drop(
            columns=list(DATA_COLUMNS), errors="ignore"
        )  # the scores are known
        effects = associate_scores(
            model, covariates, options.test, adjust=options.covariates, groups=options.groups
        )
    if atlas is not None:
        regions = region_table(model, atlas, labels=options.labels, bootstrap=bootstrap)
    count = model.n_components_
    components = pd.DataFrame(
        {
            "component": range(count),
            "explained_variance_ratio": model.explained_variance_ratio_,
            "fwhm": model.fwhm_,
            "alpha": model.alpha_,
            "stability": bootstrap.stability,
        }
    )
    if has_halves := hasattr(model, "reproducibility_"):
        components["reproducibility"] = model.reproducibility_[:count]
    tables = {
        "subjects": model.subjects_.reset_index(),
        "components": components,
        "associations": effects,
        "regions": regions,
    }
    for name, table in tables.items():
        if table is not None:
            common.write_text(folder / f"{name}.tsv", common.as_tsv(table))

    print("Drawing the figures and the report", flush=True)
    names = [f"component {rank}" for rank in range(1, count + 1)]
    images = {
        "components": model.components_img_,
        "significant": bootstrap.significant_img,
        "mean": model.mean_img_,
    }
    for name, img in images.items():
        own = [name] if name == "mean" else names
        save_surface_image(
            img, folder / "images" / f"{name}.func.gii", mask=model.mask_img_, names=own
        )
    (figures := folder / "figures").mkdir()
    covariate = cohort[options.test[0]] if options.test else None
    plotting.plot_components(
        model,
        scale="sd",
        unit=options.unit,
        bootstrap=bootstrap,
        output_file=figures / "components.png",
        dpi=_DPI,
    )
    plotting.plot_scores(model, covariate, output_file=figures / "scores.pdf")
    if has_halves:
        plotting.plot_reproducibility(model, output_file=figures / "reproducibility.pdf")
    report = model.generate_report(
        covariate=covariate,
        bootstrap=bootstrap,
        associations=effects,
        regions=regions,
        unit=options.unit,
        methods=methods,
    )
    report.save_as_html(folder / "report.html")


def _move_in(draft: Path, out: Path) -> None:
    """Replace the results. Those of an earlier run go too, but no file of the user's."""
    ours = [*_OUTPUTS, "figures/reproducibility.pdf"]
    ours += [
        f"images/{n}{side}.func.gii"
        for n in ("components", "significant", "mean")
        for side in ("", "_hemi-L", "_hemi-R")
    ]
    for name in ours:
        (out / name).unlink(missing_ok=True)
    for path in sorted(each for each in draft.rglob("*") if each.is_file()):
        (target := out / path.relative_to(draft)).parent.mkdir(exist_ok=True)
        path.replace(target)
