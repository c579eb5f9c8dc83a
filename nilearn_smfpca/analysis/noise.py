"""What a study can tell of the noise in its scores, and what to say about it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import collected, joined, warn
from nilearn_smfpca.analysis.associations import associate_scores
from nilearn_smfpca.analysis.reliability import LEAST_PAIRS, RELIABLE, score_reliability
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.formats.tables import ID_COLUMN, find_heading
from nilearn_smfpca.inputs.cohort_table import data_columns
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

    @classmethod
    def of(cls, model: SMFPCA, cohort: pd.DataFrame | None, halves: pd.DataFrame | None) -> "Noise":
        """Compare the visits and relate the scores to motion, as far as a cohort allows."""
        if cohort is None:
            return cls(halves)
        visits = quality = effects = None
        table, removed = cohort.drop(columns=data_columns(cohort)), fit_of(model).adjusted_for
        names = [name for name in QUALITY if name in table and not find_heading(name, removed)]
        if names := [
            name for name in names if is_numeric(table[name]) and table[name].nunique() > 2
        ]:
            quality = table[names].astype(float)
            with optional("Head motion"), collected():  # nobody asked for this test's warnings
                effects = associate_scores(model, table.assign(**quality), names)
        if data_columns(cohort):
            with optional("Agreement between visits"):
                visits = _between_visits(model, cohort)
        return cls(halves, visits, quality, effects)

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


@contextmanager
def optional(check: str) -> Iterator[None]:
    """Turn the failure of a check into a warning, so that it does not stop the study."""
    try:
        yield
    except (ValueError, OSError) as error:
        warn(f"{check} was not checked: {error}", InferenceWarning)


def _between_visits(model: SMFPCA, cohort: pd.DataFrame) -> pd.DataFrame | None:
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
