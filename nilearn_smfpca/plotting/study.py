"""A model with what was asked of it, and what can be concluded from that."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import counted, joined, listed
from nilearn_smfpca.analysis.bootstrap import STABLE, BootstrapResult, check_bootstrap
from nilearn_smfpca.analysis.identity import scores_by_row, with_visits
from nilearn_smfpca.analysis.noise import Noise
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.fitting.base import SMFPCABase, fit_of
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.ids import people_of
from nilearn_smfpca.inputs.volumes import PROJECTED
from nilearn_smfpca.plotting.effects import Tests

_ASSUMED = (
    "The components were shrunk towards their mirror images, so their symmetry is partly assumed. "
    "To ask whether a pattern is bilateral, fit without shrinkage."
)


@dataclass(frozen=True)
class Study:
    """All that a report is made from."""

    model: SMFPCABase
    cohort: pd.DataFrame | None = None
    covariate: ArrayLike | None = None
    bootstrap: BootstrapResult | None = None
    associations: pd.DataFrame | None = None
    regions: pd.DataFrame | None = None
    noise: Noise = field(default_factory=Noise)
    unit: str | None = None
    methods: str | None = None  # how the maps were made
    mesh_name: str = ""  # if the model was not given its files
    warnings: list[str] | None = None  # in the place of the fit's own

    def __post_init__(self) -> None:
        if self.bootstrap is not None:
            check_bootstrap(self.bootstrap, self.fit)
        self._check(self.associations, "associations", "associate_scores", "p_corrected")
        self._check(self.regions, "regions", "region_table", "share")
        self._check(self.noise.halves, "reliability", "score_reliability", "icc")

    def _check(self, table: object, name: str, source: str, column: str) -> None:
        count = self.fit.n_components_
        if table is None:
            return
        if not isinstance(table, pd.DataFrame) or not {"component", column} <= set(table):
            raise TypeError(f"{name} must be the table that {source} returned.")
        if table.component.max() >= count or (name == "reliability" and len(table) != count):
            raise ValueError(f"{name} is of another model: it has other components than this one.")

    @property
    def fit(self) -> Fit:
        """The model's record."""
        return fit_of(self.model)

    def tests(self) -> Tests | None:
        """Return the tests, with the scores of the cohort's rows if that was given."""
        if self.associations is None:
            return None
        if self.cohort is None:
            return Tests(self.associations, self.fit.names, self.fit.scores_, None)
        table = with_visits(self.fit, self.cohort)
        scores, is_excluded, _ = scores_by_row(self.model, table)
        scores = np.where(is_excluded[:, None], np.nan, scores)
        return Tests(
            self.associations, self.fit.names, scores, table.drop(columns=data_columns(table))
        )

    def doubts(self, index: int) -> list[str]:
        """List the reasons not to trust a component."""
        fit, doubts = self.fit, []
        if fit.reproducibility is not None and fit.reproducibility[index] < REPLICATES:
            if index + 1 == fit.n_components_:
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
        return [index for index in range(self.fit.n_components_) if self.doubts(index)]

    def about_the_cohort(self) -> str:
        """Say who was analysed, and who was not."""
        fit, subjects = self.fit, self.fit.subjects
        count = int(fit.included.sum())
        text = f"{count} subjects were analysed"
        if (
            subjects
            and (people := people_of(pd.DataFrame(index=subjects.ids[fit.included]))) is not None
        ):
            text = f"{count} visits of {len(set(people))} people were analysed"
        text += f", on {fit.layout.used.sum():,} vertices"
        if fit.adjustment:
            text += f", after adjusting for {joined(fit.adjustment.coding.levels)}"
        left_out = []
        if n_excluded := int(np.sum(~fit.included)):
            left_out.append(f"{n_excluded} for looking odd")
        if subjects and subjects.absent:
            left_out.append(f"{len(subjects.absent)} for lack of a file")
        return f"{text}. Left out: {joined(left_out)}." if left_out else f"{text}."

    def about_the_components(self) -> str:
        """Say how many can be trusted, and by which checks."""
        fit, doubtful = self.fit, self.doubtful
        checks = {
            "agreement between halves of the cohort": fit.reproducibility,
            "stability under resampling": self.bootstrap,
            "reliability between halves of a scan": self.noise.halves,
        }
        made = [name for name, result in checks.items() if result is not None]
        total = f"{fit.explained_variance_ratio_.sum():.1%} of the variance"
        text = f"The model has {counted(fit.n_components_, 'component')}, with {total}."
        if not made:
            return f"{text} Whether they can be trusted was not checked."
        trusted = [name for index, name in enumerate(fit.names) if index not in doubtful]
        verdict = (
            f"{len(trusted)} can be trusted: {joined(trusted)}"
            if trusted
            else "none can be trusted"
        )
        text += f" Judged by {joined(made)}, {verdict}."
        by_reason: dict[str, list[str]] = {}
        for index in doubtful:
            by_reason.setdefault(", and ".join(self.doubts(index)), []).append(fit.names[index])
        for reason, names in by_reason.items():
            each = "Each of " if len(names) > 1 else ""
            text += f" {each}{joined(names)} is doubtful: {reason}."
        return text

    def cautions(self) -> list[str]:
        """Gather every warning, and what the reader must know of the method."""
        fit = self.fit
        said = self.warnings or [*fit.warnings, *self.noise.cautions(fit.names)]
        cautions = [each for each in said if "subjects look odd" not in each]
        if fit.subjects and len(kept := fit.subject_table.query("flagged and not excluded")):
            cautions.insert(
                0,
                "Flagged as odd, but kept in the fit, which they may distort: "
                f"{listed(list(kept.index))}. "
                'See "Subjects" below.',
            )
        if fit.shrinkage_ and fit.shrinkage_.mirror:
            cautions.append(_ASSUMED)
        if fit.layout.from_volumes or PROJECTED in (self.methods or ""):
            cautions.append(PROJECTED)
        return cautions
