"""How a folder's maps were made, in words for a paper."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nilearn_smfpca._checks import counted, joined
from nilearn_smfpca.connectivity.confounds import STRATEGIES
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.text import read_json
from nilearn_smfpca.inputs.volumes import PROJECTED
from nilearn_smfpca.storage.folder import SETTINGS, TOO_SHORT, MapsFolder, Recipe

_REGRESSORS = {
    "simple": "24 motion parameters, white matter and CSF signals, and cosines",
    "scrubbing": "24 motion parameters, 8 of white matter and CSF, and cosines",
    "compcor": "24 motion parameters, anatomical CompCor components, and cosines",
}


def methods_of(folder: MapsFolder, records: Mapping[str, Mapping[str, Any]]) -> str:
    """Describe some maps from their sidecars, which say what was done and not what was asked."""
    recipe, sentences = folder.recipe, []
    if pipeline := read_json(folder.path / SETTINGS).get("pipeline"):
        sentences.append(f"The runs had been preprocessed by {pipeline}.")
    denoised = [record.get("denoised", _was_denoised(folder)) for record in records.values()]
    if any(denoised):
        which = "Time series" if min(denoised) == 1 else "Some time series"
        sentences.append(f"{which} had been denoised by XCP-D, and were not cleaned again.")
    if denoised and min(denoised) < 1:
        sentences.append(f"{'The others' if any(denoised) else 'Time series'} {_cleaning(recipe)}.")
    is_scrubbed = "scrubbing" in recipe.confounds and min(denoised, default=1) < 1
    sentences += [*_censoring(recipe, is_scrubbed), *_amounts(records)]
    if has_volumes(records):
        sentences.append(f"The runs were volumes in the space {recipe.space}. {PROJECTED}")
    if n_pooled := sum(len(record.get("sessions", [])) > 1 for record in records.values()):
        sentences.append(f"Several sessions were pooled for {n_pooled} of the subjects.")
    sentences.append(
        f"Each {'session' if recipe.by_session else 'subject'}'s map was the Fisher-transformed "
        f"correlation with the mean of the seed ({_seed(recipe)})."
    )
    return " ".join(sentences)


def has_volumes(records: Mapping[str, Mapping[str, Any]]) -> bool:
    """Tell whether any of some maps was made from volumes."""
    return any(re.search(r"_(bold|preproc)\.nii", str(r.get("Sources"))) for r in records.values())


def exclusions_of(folder: MapsFolder) -> str:
    """Count those whom ``smfpca maps`` left out, and their reasons in short."""
    notes, counts = folder.left_out(), []
    n_short = int(np.sum(notes.code == TOO_SHORT))
    unit = "session" if folder.recipe.by_session else "subject"
    if n_short:
        counts.append(f"{counted(n_short, unit)} with too few minutes")
    if n_failed := int(np.sum(notes.what == "subject")) - n_short:
        counts.append(f"{counted(n_failed, unit)} without a usable run")
    if n_runs := int(np.sum(notes.what == "run")):
        counts.append(counted(n_runs, "unusable run"))
    return f"Left out in making the maps: {joined(counts)}." if counts else ""


def _was_denoised(folder: MapsFolder) -> bool:
    """Release 0.2.0 recorded this only in its own methods."""
    return "XCP-D" in read_json(folder.path / SETTINGS).get("methods", "")


def _cleaning(recipe: Recipe) -> str:
    steps = ["detrended"]
    if recipe.high_pass:
        steps.append(f"high-pass filtered at {recipe.high_pass:g} Hz")
    if recipe.low_pass:
        steps.append(f"low-pass filtered at {recipe.low_pass:g} Hz")
    columns = [each for each in recipe.confounds if each not in (*STRATEGIES, "all", "none")]
    for strategy in set(recipe.confounds) & set(STRATEGIES):
        steps.append(f"cleaned by nilearn's {strategy!r} strategy ({_REGRESSORS[strategy]})")
    if recipe.confounds == ["all"]:
        steps.append("regressed on all the columns of their confounds files")
    if columns:
        steps.append(f"regressed on the confounds {', '.join(columns)}")
    return f"were {joined(steps)}"


def _censoring(recipe: Recipe, is_scrubbed: bool) -> Iterator[str]:
    if is_scrubbed:
        yield (
            f"Frames with a framewise displacement above {recipe.fd_threshold or 0.5:g} mm or a "
            "standardized DVARS above 1.5 were censored, as were stretches of under five frames."
        )
    elif recipe.fd_threshold:
        limit = recipe.fd_threshold
        yield f"Frames with a framewise displacement above {limit:g} mm were censored."
    if recipe.min_minutes:
        yield f"Scans with under {recipe.min_minutes:g} minutes kept were left out."


def _amounts(records: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    kept = []
    for amount, unit in (("frames_kept", "frames"), ("minutes_kept", "minutes")):
        values = [record.get(amount) for record in records.values()]
        if values and None not in values:
            low, median, high = np.percentile(np.array(values, float), [0, 50, 100]).round(1)
            kept.append(f"{median:g} {unit} (range {low:g} to {high:g})")
    if kept:
        yield f"The maps were based on a median of {', or '.join(kept)}."


def _seed(recipe: Recipe) -> str:
    details = [", ".join(Path(each).name for each in recipe.seed)]
    if recipe.atlas:
        details[0] += f" in {joined(Path(each).name for each in recipe.atlas)}"
    if recipe.hemi in HEMISPHERES:
        details.append(f"{recipe.hemi} side")
    if recipe.radius is not None:
        details.append(f"radius {recipe.radius:g} mm")
    return "; ".join(details)
