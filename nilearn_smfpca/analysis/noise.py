"""What a study can tell of the noise in its scores, and what to say about it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, joined
from nilearn_smfpca.analysis.associations import associate_scores
from nilearn_smfpca.analysis.reliability import LEAST_PAIRS, RELIABLE, score_reliability
from nilearn_smfpca.fitting.base import SMFPCABase, fit_of
from nilearn_smfpca.formats.tables import ID_COLUMN, find_heading
from nilearn_smfpca.inputs.covariates import is_numeric
from nilearn_smfpca.inputs.ids import SESSION_COLUMN, split_visits

QUALITY = {"mean_fd": "head motion", "minutes_kept": "the minutes kept"}
SIGNIFICANT = 0.05


@dataclass(frozen=True)
class Noise:
    """The checks that could be made. The first two are tables of ``score_reliability``."""

    halves: pd.DataFrame | None = None
    visits: pd.DataFrame | None = None
    quality: pd.DataFrame | None = None  # each subject's motion and minutes
    effects: pd.DataFrame | None = None  # of those on the scores

    @property
    def noisy(self) -> list[int]:
        """The components that are mostly noise."""
        if self.halves is None:
            return []
        return list(self.halves.component[self.halves.icc_of_mean < RELIABLE])

    def follows(self, component: int) -> list[str]:
        """Name the measures of quality that a component's scores depend on."""
        if self.effects is None:
            return []
        own = self.effects[self.effects.component == component]
        return [QUALITY[name] for name in own.variable[own.p_corrected < SIGNIFICANT]]

    def cautions(self, names: list[str]) -> Iterator[str]:
        """Say which components, called by these names, may not be about the people."""
        for index, name in enumerate(names):
            if self.halves is not None and index in self.noisy:
                shown = np.clip(self.halves.icc_of_mean.iloc[index], 0, RELIABLE - 0.01)
                yield (
                    f"{name} is mostly noise of the scan: its whole-scan reliability is "
                    f"{shown:.2f}, and {RELIABLE} is needed. "
                    "Do not read it as a difference between people. Longer scans would help."
                )
            if causes := self.follows(index):
                yield (
                    f"{name} follows {joined(causes)}, so it may reflect the quality of the scans. "
                    "Censor more strictly, or hold that fixed in the tests."
                )


def between_visits(model: SMFPCABase, cohort: pd.DataFrame) -> pd.DataFrame | None:
    """Compare each person's first two sessions, in the order of their labels."""
    visits = split_visits(cohort.index).dropna()
    padded = visits[SESSION_COLUMN].str.replace(
        r"\d+", lambda found: found[0].zfill(20), regex=True
    )
    visits = visits.iloc[np.argsort(padded.to_numpy(), kind="stable")]
    visits = visits[visits[ID_COLUMN].duplicated(keep=False)]
    if visits[ID_COLUMN].nunique() < LEAST_PAIRS:
        return None
    rank = visits.groupby(ID_COLUMN).cumcount()
    return score_reliability(model, *(cohort.loc[rank.index[rank == each]] for each in (0, 1)))


def quality_of(model: SMFPCABase, table: pd.DataFrame) -> pd.DataFrame:
    """Pick the measures of quality that vary, and that the model was not adjusted for."""
    adjustment = fit_of(model).adjustment
    removed = list(adjustment.coding.levels) if adjustment else []
    names = [name for name in QUALITY if name in table and not find_heading(name, removed)]
    return table[[n for n in names if is_numeric(table[n]) and table[n].nunique() > 2]].astype(
        float
    )


def quality_effects(model: SMFPCABase, table: pd.DataFrame, quality: pd.DataFrame) -> pd.DataFrame:
    """Test the scores against them."""
    with collected():  # the warnings of tests that the user did not ask for
        return associate_scores(model, table.assign(**quality), list(quality))
