"""A model with the results of its analyses, and the doubts that those raise."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import collected, joined, optional
from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.analysis.associations import SIGNIFICANT, associate_scores
from nilearn_smfpca.analysis.bootstrap import STABLE, BootstrapResult, check_bootstrap
from nilearn_smfpca.analysis.confounds import batch_cautions, global_mean_cautions
from nilearn_smfpca.analysis.identity import with_scores
from nilearn_smfpca.analysis.maps import MapAssociations
from nilearn_smfpca.analysis.reliability import RELIABLE, UNKNOWN, VISITS, between_visits
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.outliers import carried_alone
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.covariates import is_numeric

_UNCHANGED = 0.8  # a correlation
QUALITY = {"mean_fd": "head motion", "minutes_kept": "the minutes kept"}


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
    map_associations: MapAssociations | None = None
    # Only the command knows these.
    warnings: list[Warning] | None = None  # in the place of the fit's own
    mesh_name: str = ""
    from_volumes: bool = False  # whether seed maps were made from volumes

    def __post_init__(self) -> None:
        if self.bootstrap is not None:
            check_bootstrap(self.bootstrap, self.fit)
        if (found := self.map_associations) is not None:
            if not isinstance(found, MapAssociations):
                raise TypeError("map_associations must be what associate_maps returned.")
            if found.table.attrs.get("variances") != self.fit.components.variances.tolist():
                raise ValueError("map_associations is of another model: their components differ.")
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

    @property
    def source(self) -> str:
        """What ``reliability`` compares."""
        return "" if self.reliability is None else self.reliability.attrs.get("source", UNKNOWN)

    @property
    def lead(self) -> str:
        """The title of the figure that opens the report: the first effect found, or else PC1."""
        if (found := self.map_associations) is not None:
            shares = found.table.significant_share + found.table.partial_significant_share
            for name in found.table.variable[
                (shares > 0) & (found.table.p_corrected < SIGNIFICANT)
            ]:
                return f"Effect of {name}"
        return self.fit.names[0]

    @cached_property
    def visits(self) -> pd.DataFrame | None:
        """The reliability between each person's first two sessions, if the cohort has maps."""
        if self.source == VISITS:
            return None
        with optional("Agreement between visits was not checked", InferenceWarning):
            return between_visits(self.model, self.cohort) if data_columns(self.cohort) else None
        return None

    @cached_property
    def quality(self) -> pd.DataFrame:
        """The measures of the scans' quality that vary, and that were not adjusted for."""
        table = pd.DataFrame() if self.cohort is None else self.cohort
        names = [n for n in QUALITY if n in table and not find_heading(n, self.fit.adjusted_for)]
        return table[[n for n in names if is_numeric(table[n]) and table[n].nunique() > 2]].astype(
            float
        )

    @cached_property
    def follows(self) -> dict[int, str]:
        """Name the measures of quality that each component's scores depend on."""
        if self.cohort is not None and not self.quality.empty:
            table = self.cohort.drop(columns=data_columns(self.cohort)).assign(**self.quality)
            with (
                optional("Head motion was not checked", InferenceWarning),
                collected(),
            ):  # nobody asked for this test's warnings
                effects = associate_scores(self.model, table, list(self.quality))
                found = effects[effects.p_corrected < SIGNIFICANT]
                return dict(found.variable.map(QUALITY).groupby(found.component).agg(joined))
        return {}

    @cached_property
    def matched(self) -> tuple[pd.DataFrame, FloatArray, IntArray] | None:
        """The cohort's rows, their scores or NaN, and their places among the model's subjects."""
        if (table := self.cohort) is None:
            return None
        if self.fit.subjects.id.notna().all() and table.index.equals(self.fit.subjects.index):
            table = table.drop(columns=data_columns(table))  # whose scores are known
        table, scores, subjects = with_scores(self.model, table)
        scores[(subjects >= 0) & ~self.fit.included[subjects]] = np.nan
        return table, scores, subjects

    @cached_property
    def confound_cautions(self) -> list[str]:
        """Name the components that are the global mean, or that follow something unmodelled."""
        table, modelled = pd.DataFrame(index=range(len(self.fit.scores))), [*self.fit.adjusted_for]
        with optional("The table's other columns were not checked", InferenceWarning):
            if self.matched is not None:
                rows, _, subjects = self.matched
                rows = rows.drop(columns=[*data_columns(rows), *QUALITY], errors="ignore")
                table = rows[subjects >= 0].set_axis(subjects[subjects >= 0])
                table = table[~table.index.duplicated()].reindex(range(len(self.fit.scores)))
        for tests in (self.associations, getattr(self.map_associations, "table", None)):
            modelled += [] if tests is None else [*tests.variable, *tests.attrs.get("adjust", ())]
        return [*global_mean_cautions(self.fit), *batch_cautions(self.fit, table, modelled)]

    @property
    def noisy(self) -> list[int]:
        """The components that are mostly measurement noise."""
        if (table := self.reliability) is None:
            return []
        return list(table.component[table[self.judged] < RELIABLE])

    @property
    def judged(self) -> str:
        """The column of ``reliability`` that describes one map. A whole scan has both halves."""
        return "icc" if self.source == VISITS else "icc_of_mean"

    def noise_cautions(self) -> Iterator[str]:
        """Say which components may not be about the people."""
        for index, name in enumerate(self.fit.names):
            if self.reliability is not None and index in self.noisy:
                shown = np.clip(self.reliability[self.judged].iloc[index], 0, RELIABLE - 0.01)
                yield (
                    f"{name} is mostly noise of the measurement: its reliability, from "
                    f"{self.source}, is {shown:.2f}, below the threshold of {RELIABLE}. Do not "
                    "interpret it as a difference between people."
                )
            if causes := self.follows.get(index):
                yield (
                    f"{name} is associated with {causes}, so it may reflect scan quality. "
                    "Censor more strictly, or add that as a covariate in the tests."
                )

    def doubts(self, index: int) -> list[str]:
        """List the reasons, from all the evidence, to interpret a component with caution."""
        fit, cosines = self.fit, self.fit.components.reproducibility
        doubts = []
        tried = fit.count - 1 if fit.params.rotation else index  # a rotation mixes them all
        if cosines is not None and cosines[tried] < REPLICATES:
            if tried + 1 == fit.count:
                doubts.append(f"it does not replicate between halves (r = {cosines[tried]:.2f})")
            else:
                doubts.append("it replicates only together with later components")
        if self.bootstrap is not None and self.bootstrap.stability[index] < STABLE:
            text = (
                f"it is unstable under resampling (stability {self.bootstrap.stability[index]:.2f})"
            )
            is_flat = fit.is_flat[index] and not fit.params.rotation
            doubts.append("it is flat only by smoothing" if is_flat else text)
        if fit.preprocessor.kind != "points" and carried_alone(fit)[:, index].any():
            doubts.append("it is driven by a single subject")
        if (
            fit.completed is not None
            and np.corrcoef(fit.completed[:, index], fit.scores[fit.included, index])[0, 1]
            < _UNCHANGED
        ):
            doubts.append("its scores change when the missing regions are filled")
        if index in self.noisy:
            doubts.append("it is mostly noise of the measurement")
        elif (halves := self.reliability) is not None and halves.ci_low.iloc[index] <= 0:
            doubts.append("the 95% CI of its reliability includes 0")
        if self.visits is not None and self.visits.ci_high.iloc[index] < RELIABLE:
            doubts.append("its test-retest reliability between visits is low")
        if causes := self.follows.get(index):
            doubts.append(f"it is associated with {causes}")
        return doubts

    @property
    def doubtful(self) -> list[int]:
        """The components that have any such reason."""
        return [index for index in range(self.fit.count) if self.doubts(index)]
