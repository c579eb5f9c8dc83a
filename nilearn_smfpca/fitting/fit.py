"""The frozen record of a fit, which saving, the analyses and the plots read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from nilearn.surface import SurfaceImage

from nilearn_smfpca._checks import component_name
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray
from nilearn_smfpca.core.components import Components, Scored, score_samples
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.residuals import ResidualModel
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fitting.adjustment import Adjustment
from nilearn_smfpca.fitting.params import Params
from nilearn_smfpca.fitting.preprocessing import Preprocessor
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.runtime.threads import count_threads, threads

_FLAT = 0.5  # of a component's size is left once each hemisphere's mean is removed


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fit was told and all that it learnt.

    ``subjects`` has a row for each row of X: its ``id``, ``person`` and ``session``, the number of
    its ``family``, the ``rule`` and the ``reason`` of any flag, and whether it was ``excluded``.
    The components hold the scores of all these rows.
    """

    params: Params
    preprocessor: Preprocessor
    components: Components
    subjects: pd.DataFrame
    noise: ResidualModel | None  # None in format 1, which did not screen the subjects either
    warnings: list[Warning] = field(default_factory=list)
    grouped_by: str | None = None  # the column that the families came from
    id_column: str | None = None  # this and the next are those that the cohort was loaded with
    session_column: str | None = None
    absent: list[str] = field(default_factory=list)  # whom load_cohort left out
    seed_settings: dict[str, str] | None = None  # of the maps, if ``smfpca maps`` made them
    adapted: list[str] = field(default_factory=list)  # the levels that were learnt later
    completed: FloatArray | None = None  # the included subjects' scores with their holes filled
    discovery: dict[str, Any] | None = None  # the doubts and the associations of ``smfpca fit``

    @property
    def geometry(self) -> Geometry:
        """The whole mesh."""
        return self.preprocessor.geometry

    @property
    def used(self) -> BoolArray:
        """The vertices of the fitted surface."""
        return self.preprocessor.used

    @property
    def adjustment(self) -> Adjustment | None:
        """What was learnt of the covariates."""
        return self.preprocessor.adjustment

    @property
    def adjusted_for(self) -> list[str]:
        """The columns and terms whose effects are removed from the maps."""
        return self.adjustment.coding.names if self.adjustment else []

    @property
    def scores(self) -> FloatArray:
        """The scores of the training subjects, excluded ones too."""
        return self.components.scores

    @property
    def tested_scores(self) -> FloatArray:
        """The scores that do not depend on which regions a map lacks."""
        scores = self.scores.copy()
        scores[self.included] = scores[self.included] if self.completed is None else self.completed
        return scores

    @property
    def is_flat(self) -> BoolArray:
        """Mark the components that a kernel wider than the surface has left nearly constant."""
        mesh, functions = self.preprocessor.mesh, self.components.unrotated.functions
        means = pd.DataFrame(functions.T).groupby(mesh.pieces).transform("mean").to_numpy().T
        is_even = (functions - means).std(axis=1) < _FLAT * np.sqrt(np.mean(functions**2, axis=1))
        return np.asarray(is_even & (self.components.fwhm > np.sqrt(mesh.areas.sum())))

    @property
    def count(self) -> int:
        """The number of components."""
        return len(self.components.alphas)

    @property
    def names(self) -> list[str]:
        """What the components are called."""
        return list(map(component_name, range(self.count)))

    @property
    def fitted_names(self) -> list[str]:
        """The names that the widths and the reproducibility go by: those before any rotation."""
        return [f"unrotated {name}" for name in self.names] if self.params.rotation else self.names

    @property
    def is_shrunk(self) -> bool:
        """Whether a prior shaped the components."""
        return any((self.components.shrinkage or {}).values())

    @property
    def included(self) -> BoolArray:
        """Mark the subjects that the components were fitted on."""
        return ~self.subjects.excluded.to_numpy(bool)

    @property
    def groups(self) -> pd.Series | None:
        """Each subject's family, under the name of its column."""
        return None if self.grouped_by is None else self.subjects.family.rename(self.grouped_by)

    @property
    def score_sd(self) -> FloatArray:
        """The standard deviation of each component's scores, without excluded subjects."""
        return self.scores[self.included].std(axis=0, ddof=1)

    def image(self, functions: AnyArray) -> SurfaceImage:
        """Wrap functions on the fitted surface as an image, with 0 elsewhere."""
        return self.geometry.image(spread(functions, self.used))

    def dataset(self, cohort: Cohort, is_lenient: bool = False) -> Dataset:
        """Preprocess a cohort. Leniently, a covariate that is missing or unknown is average."""
        if self.adjustment and not is_lenient:
            table = self.adjustment.table(cohort.covariates)
            self.adjustment.coding.check(table, self.params.handle_unknown == "ignore")
        return self.preprocessor.transform(cohort, self.params.max_distance)

    def score(self, cohort: Cohort, is_lenient: bool = True, with_error: bool = False) -> Scored:
        """Score each subject alone. One without any observation scores 0."""
        with threads(count_threads(self.params.n_jobs)):
            return score_samples(self.components, self.dataset(cohort, is_lenient), with_error)
