"""Bring what earlier releases stored to today's form, once, as it is loaded."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold

from nilearn_smfpca.core.components import Components
from nilearn_smfpca.core.residuals import ResidualModel
from nilearn_smfpca.exceptions import OutlierWarning, SMFPCAWarning
from nilearn_smfpca.fitting.adjustment import Adjustment
from nilearn_smfpca.fitting.masker import MaskerSettings
from nilearn_smfpca.fitting.preprocessing import Preprocessor
from nilearn_smfpca.formats.tables import ID_COLUMN
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.covariates import Coding
from nilearn_smfpca.inputs.subjects import subjects_of

_OUTLIERS = "subjects look odd"  # formats 2 and 3 stored a warning's text, and not its class


def from_formats_1_to_3(old: dict[str, Any], parameters: dict[str, Any]) -> dict[str, Any]:
    """Regroup the flat ``fitted`` of those formats. Each lacks what the next one added."""
    subjects, cv, count = old.get("subjects") or {}, parameters.get("cv"), len(old["scores_"])
    cv = cv.n_splits if isinstance(cv, KFold | GroupKFold | StratifiedKFold) else cv
    has_folds = (
        old["selection_curves_"] or old.get("shrinkage_") or parameters["penalty"] != "uniform"
    )
    components = Components(
        **{name: old[name] for name in ("functions", "penalties", "offsets", "point_offsets")},
        scores=old["scores_"],
        residuals=subjects.get("residuals", np.full(count, np.nan)),
        variances=old["explained_variance_"],
        ratios=old["explained_variance_ratio_"],
        alphas=old["alpha_"],
        fwhm=old["fwhm_"],
        mean_alpha=old["mean_alpha"],
        n_iter=old["n_iter_"],
        converged=list(old["n_iter_"] < parameters["max_iter"]),
        penalty_weights={int(index): each for index, each in old["penalty_weights"].items()},
        curves=old["selection_curves_"],
        n_folds=cv if has_folds and isinstance(cv, int) else None,
        reproducibility=old.get("reproducibility"),
        shrinkage=old.get("shrinkage_"),
    )
    labels = subjects.get("ids", {"values": range(count), "name": None})
    index, groups = pd.Index(labels["values"], name=labels["name"]), subjects.get("groups") or {}
    ids = pd.DataFrame(index=index, data={ID_COLUMN: subjects.get("column_ids")})
    reasons = subjects.get("reasons", [""] * count)
    table = subjects_of(ids).assign(
        rule=["unknown" if reason else "" for reason in reasons],
        reason=reasons,
        family=groups.get("numbers", -1 if subjects.get("has_groups") else None),
        excluded=np.logical_not(subjects.get("included", True)),
    )
    return {
        "preprocessor": _preprocessor(old),
        "components": components,
        "subjects": table.to_dict("list"),
        "index": index,
        "index_name": index.name,
        "id_column": index.name,
        "noise": old.get("leftover") and ResidualModel(**old["leftover"]),
        "warnings": [
            (OutlierWarning if _OUTLIERS in w else SMFPCAWarning)(w) for w in old["warnings"]
        ],
        "grouped_by": groups.get("name", "groups") if subjects.get("has_groups") else None,
        "absent": subjects.get("absent", []),
        **{
            name: old[name]
            for name in ("seed_settings", "adapted", "feature_names_in_")
            if name in old
        },
    }


def _preprocessor(old: dict[str, Any]) -> Preprocessor:
    basis, adjustment, used = old["point_basis"], old.get("adjustment"), old["used"]
    if adjustment:
        at_points, scaling = adjustment["point_effects"], adjustment.get("scaling")
        adjustment = Adjustment(
            Coding(**adjustment["coding"]),
            np.vstack([old["offsets"][0], adjustment["effects"]]),
            None if at_points is None else np.vstack([old["point_offsets"][0], at_points]),
        )
        if scaling:
            scales = {"scaled": scaling["column"], "scales": scaling["scales"]}
            adjustment = replace(adjustment, **scales, **scaling["spread"])
    return Preprocessor(
        old["geometry"],
        "volumes" if old.get("from_volumes") else "unknown",
        old["features"],
        used,
        constants=old["mean_"] * ~used[old["features"]],
        masker=old["preprocessing"] and MaskerSettings(**old["preprocessing"]),
        brain=old.get("brain") and Region(**old["brain"]),
        has_image_mesh=old["mesh_from_images"],
        points=old["points"],
        point_basis=basis and sparse.csr_array(basis, (len(basis[2]) - 1, used.sum())),
        adjustment=adjustment,
    )
