"""How a folder's maps were made, in words for a paper."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from nilearn_smfpca._checks import joined
from nilearn_smfpca.connectivity.strategies import STRATEGIES
from nilearn_smfpca.formats.sides import SIDES
from nilearn_smfpca.formats.text import read_json
from nilearn_smfpca.storage.folder import SETTINGS, MapsFolder
from nilearn_smfpca.storage.recipe import Recipe


def methods_of(folder: MapsFolder, records: Mapping[str, Mapping[str, Any]]) -> str:
    """Describe some maps from their sidecars, which say what was done and not what was asked."""
    recipe, sentences = folder.recipe, []
    denoised = [record.get("denoised", _was_denoised(folder)) for record in records.values()]
    if any(denoised):
        which = "Time series" if min(denoised) == 1 else "Some time series"
        sentences.append(f"{which} had been denoised by XCP-D, and were not cleaned again.")
    if denoised and min(denoised) < 1:
        sentences.append(f"{'The others' if any(denoised) else 'Time series'} {_cleaning(recipe)}.")
    if n_pooled := sum(len(record.get("sessions", [])) > 1 for record in records.values()):
        sentences.append(f"Several sessions were pooled for {n_pooled} of the subjects.")
    sentences.append(
        f"Each {'session' if recipe.by_session else 'subject'}'s map was the Fisher-transformed "
        f"correlation with the mean of the seed ({_seed(recipe)})."
    )
    return " ".join(sentences)


def _was_denoised(folder: MapsFolder) -> bool:
    """Release 0.2.0 recorded this only in its own methods."""
    return "XCP-D" in read_json(folder.path / SETTINGS).get("methods", "")


def _cleaning(recipe: Recipe) -> str:
    steps = ["detrended"]
    if recipe.high_pass:
        steps.append(f"high-pass filtered at {recipe.high_pass:g} Hz")
    if recipe.low_pass:
        steps.append(f"low-pass filtered at {recipe.low_pass:g} Hz")
    first = recipe.confounds[0]
    if first in STRATEGIES:
        steps.append(f"cleaned by nilearn's {first!r} strategy")
    elif first == "all":
        steps.append("cleared of all the columns of their confounds files")
    elif first != "none":
        steps.append(f"cleared of the confounds {', '.join(recipe.confounds)}")
    return f"were {joined(steps)}"


def _seed(recipe: Recipe) -> str:
    details = [", ".join(Path(each).name for each in recipe.seed)]
    if recipe.atlas:
        details[0] += f" in {joined(Path(each).name for each in recipe.atlas)}"
    if recipe.hemi in SIDES:
        details.append(f"{recipe.hemi} side")
    if recipe.radius is not None:
        details.append(f"radius {recipe.radius:g} mm")
    return "; ".join(details)
