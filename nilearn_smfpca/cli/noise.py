"""Make every check of the noise that a cohort allows. None of them may stop the study."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca.analysis.noise import Noise, between_visits, quality_effects, quality_of
from nilearn_smfpca.analysis.reliability import score_reliability
from nilearn_smfpca.cli.cohort import Inputs
from nilearn_smfpca.decomposition import SMFPCA
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.inputs.images import read_maps


def check_noise(model: SMFPCA, inputs: Inputs) -> Noise:
    """Compare halves and visits, and relate the scores to motion."""
    quality, effects = quality_of(model, inputs.covariates), None
    if not quality.empty:
        effects = _tried("Head motion", quality_effects, model, inputs.covariates, quality)
    return Noise(
        halves=_tried("Scan noise", _between_halves, model, inputs) if inputs.folder else None,
        visits=_tried("Agreement between visits", between_visits, model, inputs.cohort),
        quality=None if quality.empty else quality,
        effects=effects,
    )


def _tried(what: str, check: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return check(*arguments)
    except (ValueError, OSError) as error:
        warn(f"{what} was not checked: {error}", InferenceWarning)
        return None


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
        warn(f"The check of scan noise leaves out {listed(lacking)}, for lack of halves. {cause}")
    both = pd.DataFrame.from_dict(halves, "index")
    first, second = (inputs.covariates.loc[both.index].assign(map=both[each]) for each in both)
    return score_reliability(model, first, second, whole=inputs.cohort)
