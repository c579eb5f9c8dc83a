"""A model with the results of its analyses, and the doubts that those raise."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import joined
from nilearn_smfpca.analysis.bootstrap import STABLE, BootstrapResult, check_bootstrap
from nilearn_smfpca.analysis.noise import Noise
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fitting.fit import Fit


@dataclass(frozen=True)
class Study:
    """All that a report is made from."""

    model: SMFPCA
    cohort: pd.DataFrame | None = None
    covariate: ArrayLike | None = None
    bootstrap: BootstrapResult | None = None
    associations: pd.DataFrame | None = None
    regions: pd.DataFrame | None = None
    reliability: pd.DataFrame | None = None
    unit: str | None = None
    methods: str | None = None  # how the maps were made
    # Only the command knows these.
    mesh_name: str = ""
    from_volumes: bool = False  # whether seed maps were made from volumes
    warnings: list[Warning] | None = None  # in the place of the fit's own

    def __post_init__(self) -> None:
        if self.bootstrap is not None:
            check_bootstrap(self.bootstrap, self.fit)
        self._check(self.associations, "associations", "associate_scores", "p_corrected")
        self._check(self.regions, "regions", "region_table", "share")
        self._check(self.reliability, "reliability", "score_reliability", "icc")

    def _check(self, table: object, name: str, source: str, column: str) -> None:
        count = self.fit.count
        if table is None:
            return
        if not isinstance(table, pd.DataFrame) or not {"component", column} <= set(table):
            raise TypeError(f"{name} must be the table that {source} returned.")
        if table.component.max() >= count or (name == "reliability" and len(table) != count):
            raise ValueError(f"{name} is of another model: it has other components than this one.")

    @cached_property
    def fit(self) -> Fit:
        """The model's record."""
        return fit_of(self.model)

    @cached_property
    def noise(self) -> Noise:
        """The reliability, with the further checks that the cohort allows."""
        return Noise.of(self.model, self.cohort, self.reliability)

    def doubts(self, index: int) -> list[str]:
        """List the reasons not to trust a component."""
        fit, cosines, doubts = self.fit, self.fit.components.reproducibility, []
        if cosines is not None and cosines[index] < REPLICATES:
            if index + 1 == fit.count:
                doubts.append("it does not replicate")
            else:
                doubts.append("it replicates only together with later ones")
        if self.bootstrap is not None and self.bootstrap.stability[index] < STABLE:
            doubts.append("it mixes with other components from sample to sample")
        if index in self.noise.noisy:
            doubts.append("it is mostly noise of the scan")
        elif (halves := self.noise.halves) is not None and halves.ci_low.iloc[index] <= 0:
            doubts.append("its reliability cannot be told from none with so few subjects")
        if causes := self.noise.follows(index):
            doubts.append(f"it follows {joined(causes)}")
        return doubts

    @property
    def doubtful(self) -> list[int]:
        """The components that there is a reason not to trust."""
        return [index for index in range(self.fit.count) if self.doubts(index)]
