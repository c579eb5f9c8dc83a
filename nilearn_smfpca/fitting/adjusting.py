"""What a fit learnt of the covariates."""

from dataclasses import dataclass

from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.inputs.covariates import Coding


@dataclass(frozen=True)
class Adjustment:
    """How covariates are coded, and the effect of each column of their design."""

    coding: Coding
    effects: FloatArray  # on the fitted surface
    point_effects: FloatArray | None  # at the training points, if all share them off the vertices
