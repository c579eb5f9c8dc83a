"""Fit a cohort's maps, and write the report, the tables, the images and the model."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca import plotting
from nilearn_smfpca._checks import collected, listed, optional, warn
from nilearn_smfpca.analysis.bootstrap import BootstrapResult, bootstrap_components
from nilearn_smfpca.analysis.regions import region_table
from nilearn_smfpca.analysis.reliability import score_reliability
from nilearn_smfpca.cli import common
from nilearn_smfpca.cli.cohort import (
    COLUMNS,
    Inputs,
    add_cohort_arguments,
    check_tests,
    run_tests,
    write_tests,
)
from nilearn_smfpca.cli.common import Logger
from nilearn_smfpca.decomposition import SMFPCA, adopt, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fitting.adjustment import covariates_of
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.tables import columns_of
from nilearn_smfpca.inputs.atlases import read_atlas, region_values
from nilearn_smfpca.inputs.covariates import Coding, factors_of, terms_of
from nilearn_smfpca.inputs.geometry import as_geometry
from nilearn_smfpca.inputs.images import file_names, one_or_pair, read_maps
from nilearn_smfpca.plotting.common import QUICK_PNG, pyplot
from nilearn_smfpca.reporting import report_of_fit
from nilearn_smfpca.reporting.study import Study
from nilearn_smfpca.storage.folder import LEFT_OUT
from nilearn_smfpca.storage.provenance import exclusions_of, has_volumes
from nilearn_smfpca.storage.saving import save_model
from nilearn_smfpca.storage.writing import save_surface_image

EXAMPLE = """\
  smfpca fit participants.tsv --out results --mesh fsaverage5 --adjust site --test age group \\
      --left '{participant_id}/lh.thickness.mgh' --right '{participant_id}/rh.thickness.mgh'
  smfpca fit maps/participants.tsv --out results"""
_DPI = 300
# What the model keeps of the tests, for ``smfpca apply`` to compare with.
_DISCOVERY = ["component", "variable", "contrast", "p_corrected"]
_DISCOVERY += ["standardized", "standardized_low", "standardized_high"]
# The flags that are parameters of SMFPCA as they stand.
_PARAMETERS = (
    "adjust",
    "adjust_scale",
    "adjust_global",
    "rotation",
    "missing_values",
    "outliers",
    "fwhm",
    "shrinkage",
    "n_jobs",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add_cohort_arguments(parser)
    common.add_shared_arguments(parser)
    common.add_region_arguments(parser)
    add = parser.add_argument
    add("--adjust", **COLUMNS, help="regress these out of the maps")
    add("--adjust-scale", metavar="COLUMN", help="also give its levels a common variance")
    add("--adjust-global", action="store_true", help="also regress out each map's global mean")
    add("--rotation", choices=["varimax"], help="gives localised components")
    add("--n-components", type=int, metavar="N", help="default: as many as replicate")
    add("--fwhm", type=float, metavar="MM", help="default: chosen by cross-validation")
    add("--shrinkage", nargs="?", const="auto", choices=["auto"], help="helps a small cohort")
    add("--outliers", choices=["warn", "exclude", "ignore"], default="warn", help="default: warn")
    add("--missing-values", type=float, default=np.nan, metavar="CODE", help="such as 0")
    add("--n-resamples", type=int, default=200, metavar="N", help="of the bootstrap; default: 200")


def run(options: argparse.Namespace, logger: Logger) -> int:
    """Check all that can be checked, do the study, and only then replace earlier results."""
    if not 2 <= options.n_resamples <= 100_000:
        raise ValueError(f"--n-resamples must be from 2 to 100000, got {options.n_resamples}.")
    pyplot().switch_backend("agg")
    inputs = Inputs.read(options)
    terms_of(inputs.cohort, options.adjust, "--adjust")
    table, terms = covariates_of(inputs.cohort, options.adjust, options.adjust_scale)
    with collected():  # the fit will raise its warnings
        removed = Coding.learn(table, terms).names if terms else []
    check_tests(inputs, options, removed)
    if inputs.folder is not None and (left_out := exclusions_of(inputs.folder)):
        warn(f"{left_out} The reasons are in {LEFT_OUT}, beside the maps.")
    model, atlas = _model(inputs, options), one_or_pair(options.atlas, "atlas")
    if atlas is not None:
        region_values(read_atlas(atlas, options.labels), None, as_geometry(model.mesh))

    with common.results_in(options.out, inputs.path, options.overwrite) as draft:
        print(f"Reading the maps of {len(inputs.cohort)} subjects", flush=True)
        model.fit(inputs.cohort, groups=options.groups)
        if inputs.folder is not None:
            adopt(model, replace(fit_of(model), seed_settings=inputs.folder.recipe.portable))
        settings = {"n_resamples": options.n_resamples, "groups": options.groups, "verbose": 1}
        with collected() as notes:  # the report has them beside each component
            bootstrap = bootstrap_components(model, inputs.cohort, **settings)
        for note in notes:
            logger.say(f"warning: {note}")
        regions = None
        if atlas is not None:
            regions = region_table(model, atlas, labels=options.labels, bootstrap=bootstrap)
        covariate = None
        if options.test:
            first = factors_of(options.test[0], inputs.cohort)[0]
            covariate = columns_of(inputs.cohort, [first], "--test")[first]
        reliability = None
        with optional("Scan noise was not checked", InferenceWarning):
            reliability = _between_halves(model, inputs) if inputs.folder else None
        results = bootstrap, None, regions, reliability, options.unit, inputs.methods
        study = Study(model, inputs.cohort, covariate, *results, warnings=logger.warnings)
        study = run_tests(study, inputs.covariates, inputs.cohort, options)
        mesh_name = file_names(one_or_pair(_mesh(inputs, options), "mesh"))
        study = replace(study, mesh_name=mesh_name, from_volumes=has_volumes(inputs.records))
        for caution in (*study.noise_cautions(), *study.confound_cautions):
            warn(caution, InferenceWarning)
        discovery: dict[str, Any] = {"doubts": list(map(study.doubts, range(model.n_components_)))}
        discovery |= {"cautions": study.confound_cautions, "unit": options.unit}
        if study.associations is not None:
            discovery["adjust"] = study.associations.attrs["adjust"]
            discovery["associations"] = study.associations[_DISCOVERY].to_dict("list")
        save_model(adopt(model, replace(study.fit, discovery=discovery)), draft / "model")
        common.write_subjects(draft, model.subjects_, study.fit, inputs.covariates, options)
        _write(model, bootstrap, study, draft)
    print(f"Wrote {options.out / 'report.html'}, with the tables, images and model beside it.")
    return 0


def _mesh(inputs: Inputs, options: argparse.Namespace) -> list[str]:
    mesh = options.mesh or (inputs.folder.recipe.mesh if inputs.folder else [])
    if not mesh:
        raise ValueError(
            "Give --mesh: a name such as fsaverage5, a file, or a left and a right file."
        )
    return list(mesh)


def _model(inputs: Inputs, options: argparse.Namespace) -> SMFPCA:
    sides = [side for side in HEMISPHERES if side in inputs.cohort]
    mesh = as_geometry(one_or_pair(_mesh(inputs, options), "mesh")).narrowed_to(sides).polymesh()
    count = "auto" if options.n_components is None else options.n_components
    settings = {name: getattr(options, name) for name in _PARAMETERS}
    return SMFPCA(count, mesh=mesh, mask=one_or_pair(options.mask, "mask"), verbose=1, **settings)


def _write(model: SMFPCA, bootstrap: BootstrapResult, study: Study, folder: Path) -> None:
    names, count = study.fit.names, model.n_components_
    components = pd.DataFrame({"component": range(count)})
    for name in ("explained_variance_ratio", "fwhm", "alpha"):
        components[name] = getattr(model, f"{name}_")
    components["stability"] = bootstrap.stability
    if is_counted := hasattr(model, "reproducibility_"):
        components["reproducibility"] = model.reproducibility_[:count]
    if (halves := study.reliability) is not None:
        components = components.join(halves[["icc", "ci_low", "ci_high"]])
        components["reliability"] = halves.icc_of_mean
        components["mostly_noise"] = components.component.isin(study.noisy)
    if (visits := study.visits) is not None:
        components = components.join(visits[["icc", "ci_low", "ci_high"]].add_prefix("visits_"))
    components["component_name"] = names
    common.write_tables(folder, components=components, regions=study.regions)
    write_tests(study, folder)

    print("Drawing the figures and the report", flush=True)
    images = {"components": model.components_img_, "significant": bootstrap.significant_img}
    per_sd = study.fit.components.functions * study.fit.score_sd[:, None]
    images["components_per_sd"] = study.fit.image(per_sd)
    for name, img in (images | {"mean": model.mean_img_}).items():
        path, own = folder / "images" / f"{name}.func.gii", [name] if name == "mean" else names
        save_surface_image(img, path, mask=model.mask_img_, names=own)
    (figures := folder / "figures").mkdir()
    report_of_fit(study, None, figures).save_as_html(folder / "report.html")
    _stack([figures / f"{name}.png" for name in names], figures / "components.png")
    plotting.plot_scores(model, study.covariate, output_file=figures / "scores.pdf")
    if is_counted:
        plotting.plot_reproducibility(model, output_file=figures / "reproducibility.pdf")


def _stack(files: list[Path], target: Path) -> None:
    """Join pictures of one width, which is quicker than drawing them again."""
    from PIL import Image  # which comes with matplotlib

    whole = np.vstack([np.asarray(Image.open(file)) for file in files])
    Image.fromarray(whole).save(target, dpi=(_DPI, _DPI), **QUICK_PNG)


def _between_halves(model: SMFPCA, inputs: Inputs) -> pd.DataFrame:
    folder, halves = inputs.folder, {}
    assert folder is not None
    for name, record in inputs.records.items():
        if files := folder.halves(name, record):
            halves[name] = read_maps(files[0] if len(files) == 1 else tuple(files)).unstacked(2)
    reasons = [why for record in inputs.records.values() if (why := record.get("why_no_halves"))]
    cause = reasons[0] if reasons else "Run smfpca maps again to add them."
    if not halves:
        raise ValueError(f"the maps have no halves. {cause}")
    if lacking := [name for name in inputs.cohort.index if name not in halves]:
        warn(f"The check of scan noise leaves out {listed(lacking)}, who lack halves. {cause}")
    both = pd.DataFrame.from_dict(halves, "index")
    first, second = (inputs.covariates.loc[both.index].assign(map=both[each]) for each in both)
    return score_reliability(model, first, second, whole=inputs.cohort)
