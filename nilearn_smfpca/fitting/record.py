"""The frozen record of a fit, which saving, the analyses and the plots receive."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch

from nilearn_smfpca._checks import component_name
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.components import Model
from nilearn_smfpca.core.imputation import ResidualModel
from nilearn_smfpca.fitting.adjusting import Adjustment
from nilearn_smfpca.fitting.layout import Layout
from nilearn_smfpca.fitting.subjects import Subjects, shares_of


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit learnt. The fields that end in ``_`` are the estimator's attributes."""

    layout: Layout
    model: Model
    penalty_weights: dict[int, FloatArray]  # of the components that adapted
    mean_alpha: float
    warnings: list[str]
    components_: FloatArray
    mean_: FloatArray
    scores_: FloatArray
    alpha_: FloatArray
    fwhm_: FloatArray
    n_iter_: IntArray
    explained_variance_: FloatArray
    explained_variance_ratio_: FloatArray
    selection_curves_: list[Bunch]
    n_components_: int
    n_features_in_: int
    # Format 1 has none of the rest.
    leftover: ResidualModel | None = None
    reproducibility: FloatArray | None = None
    adjustment: Adjustment | None = None
    subjects: Subjects | None = None
    # Nor has format 2 these.
    shrinkage_: Bunch | None = None
    seed_settings: dict[str, str] | None = None  # of the maps, if ``smfpca maps`` made them
    adapted: list[str] = field(default_factory=list)  # the levels that were learnt later

    @property
    def names(self) -> list[str]:
        """What the components are called."""
        return [component_name(index) for index in range(self.n_components_)]

    @property
    def is_shrunk(self) -> bool:
        """Whether a prior shaped the components."""
        return self.shrinkage_ is not None and any(self.shrinkage_.values())

    @property
    def included(self) -> BoolArray:
        """Mark the subjects that the components were fitted on."""
        return self.subjects.included if self.subjects else np.ones(len(self.scores_), dtype=bool)

    @property
    def identities(self) -> tuple[pd.Index, pd.Index | None]:
        """The subjects' index, and their ids if they had any."""
        if self.subjects is None:
            return pd.RangeIndex(len(self.scores_)), None
        return self.subjects.ids, self.subjects.stated_ids

    @property
    def score_sd(self) -> FloatArray:
        """The standard deviation of each component's scores, without excluded subjects."""
        return self.scores_[self.included].std(axis=0, ddof=1)

    @property
    def subject_table(self) -> pd.DataFrame:
        """The estimator's ``subjects_``."""
        if self.subjects is None:
            raise NotFittedError(
                "This model was saved in format 1, which records neither the subjects' ids nor "
                "their checks. Fit it again to get subjects_; scores_ has their scores."
            )
        names = [f"smfpca{index}" for index in range(self.n_components_)]
        return pd.DataFrame(self.scores_, self.subjects.ids, names, copy=True).assign(
            residual=self.subjects.residuals,
            influence=shares_of(self.scores_, self.included).max(axis=1),
            flagged=[bool(reason) for reason in self.subjects.reasons],
            reason=self.subjects.reasons,
            excluded=~self.included,
        )

    def checked_reproducibility(self) -> FloatArray:
        """Return the estimator's ``reproducibility_``, or say why there is none."""
        if self.reproducibility is None:
            raise NotFittedError("reproducibility_ needs a fit with n_components='auto'.")
        return self.reproducibility

    @property
    def local_fwhm(self) -> FloatArray:
        """The smoothing's width at each feature, for each component."""
        widths = np.outer(self.fwhm_, np.ones(self.layout.used.sum()))
        for index, weights in self.penalty_weights.items():
            widths[index] *= weights**0.25
        return self.layout.on_features(widths)
