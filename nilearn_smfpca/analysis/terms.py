"""Who is tested, and the regression of each tested variable."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from nilearn_smfpca._checks import collected
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray
from nilearn_smfpca.analysis.identity import groups_for, with_scores
from nilearn_smfpca.analysis.sandwich import SandwichTest, decorrelation
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.fitting.adjustment import Adjustment
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.cohort import Cohort
from nilearn_smfpca.inputs.column_types import without_codes
from nilearn_smfpca.inputs.covariates import Coding, as_names, factors_of, is_numeric, terms_of
from nilearn_smfpca.inputs.subjects import LEAST_GROUPS, are_people, people_among, subjects_of
from nilearn_smfpca.runtime.memory import available_bytes

_MOST_GAINS, _LEAST_GAIN = 2, 0.01  # patterns of the levels' scales, and their relative size


@dataclass(frozen=True)
class Sample:
    """The rows that can be tested, in the order of their scores, so that no draw depends on X's."""

    table: pd.DataFrame
    scores: FloatArray
    families: IntArray  # numbered from 0. Without groups, each row is one
    people: IntArray | None  # likewise, if anyone has several visits
    gains: FloatArray  # (n_rows, a few): how ``adjust_scale`` has multiplied each map
    fixed: list[str]
    grouped_by: str | None
    n_excluded: int
    n_given: int
    rows: IntArray  # among those that were given

    @classmethod
    def of(
        cls,
        model: SMFPCA,
        cohort: pd.DataFrame,
        variables: list[str],
        adjust: object,
        groups: object,
        maps: Cohort | None = None,
    ) -> Sample:
        """Score or match the rows, and keep the usable ones. ``maps`` saves reading them."""
        fit = fit_of(model)
        if not isinstance(cohort, pd.DataFrame):
            raise TypeError(f"cohort must be a cohort table, got {type(cohort).__name__}.")
        cohort, scores, subjects = with_scores(model, cohort, maps)
        fixed = list(dict.fromkeys([*fit.adjusted_for, *as_names(adjust, "adjust")]))
        table, is_complete = tested_columns(cohort, variables, fixed, fit.adjusted_for)
        if fit.adjustment is not None:  # codes that the model took as labels are labels here too
            table = table.assign(**fit.adjustment.table(table))
        is_excluded = (subjects >= 0) & ~fit.included[subjects]
        related = groups_for(fit, cohort, groups, subjects)
        families = np.arange(len(table)) if related is None else related.to_numpy()
        rows = np.flatnonzero(
            is_complete & np.isfinite(scores).all(axis=1) & ~is_excluded & (families >= 0)
        )
        rows = rows[np.argsort(scores[rows, 0], kind="stable")]
        table, families = table.iloc[rows], pd.factorize(families[rows])[0]
        if related is not None and (count := len(set(families))) < LEAST_GROUPS:
            raise ValueError(f"{count} families are too few to permute. Put sites in adjust=.")
        persons = subjects_of(cohort, fit.id_column, fit.session_column).person.to_numpy()
        persons = np.where(
            pd.isna(persons) & (subjects >= 0), fit.subjects.person.to_numpy()[subjects], persons
        )
        people = families if are_people(related) else people_among(persons[rows], families)
        # What the model removed before it scaled the levels has no slope left to scale.
        has_slopes = fixed != fit.adjusted_for or any(
            len(factors_of(n, table)) > 1 for n in variables
        )
        return cls(
            table,
            scores[rows],
            families,
            people if len(set(people)) < len(people) else None,
            _gains(fit.adjustment if has_slopes else None, table),
            fixed,
            None if related is None else str(related.name),
            int(is_excluded.sum()),
            len(cohort),
            rows,
        )

    def term(self, name: str, others: Sequence[str] = (), rows: BoolArray | None = None) -> Term:
        """Code a variable. Others can be held fixed too, in the rows that have them."""
        fixed = list(dict.fromkeys([*self.fixed, *others]))
        return Term.of(self.table, name, fixed, rows).allowing_for(self.gains)

    def decorrelation(self, term: Term, columns: FloatArray) -> tuple[sparse.csr_array, FloatArray]:
        """Fit a random intercept to the last column, if anyone has several visits."""
        people = None if self.people is None else pd.factorize(self.people[term.rows])[0]
        return decorrelation(columns, people)

    def regressions(self, term: Term) -> list[tuple[SandwichTest, FloatArray]]:
        """Return the test of each component, and the values to give it."""
        families, tests = pd.factorize(self.families[term.rows])[0], []
        for scores in self.scores[term.rows].T:
            matrix, drift = self.decorrelation(term, np.c_[term.design, scores])
            test = SandwichTest(matrix @ term.design, term.n_own, families, drift)
            tests.append((test, matrix @ scores))
        return tests

    @property
    def description(self) -> dict[str, object]:
        """What a methods paragraph has to say of the regressions."""
        features = {"has_visits": self.people is not None, "has_gains": bool(self.gains.size)}
        return {"adjust": self.fixed, "groups": self.grouped_by, **features}


def _gains(adjustment: Adjustment | None, table: pd.DataFrame) -> FloatArray:
    """Sum up the levels' scales in a few columns, which with up to three levels lose nothing."""
    if adjustment is None or adjustment.scales is None or not len(table):
        return np.zeros((len(table), 0))
    levels, scales = adjustment.scales_of(table)
    present, places = np.unique(levels, return_inverse=True)
    gains = 1 / scales[present]
    axes, sizes, _ = np.linalg.svd(gains - gains.mean(axis=0), full_matrices=False)
    return axes[:, sizes > _LEAST_GAIN * np.linalg.norm(gains)][places, :_MOST_GAINS]


def tested_columns(
    cohort: pd.DataFrame, variables: list[str], fixed: list[str], removed: list[str]
) -> tuple[pd.DataFrame, BoolArray]:
    """Pick the columns that the tests need, and mark the rows that have all that is held fixed."""
    gone = [n for n in variables if find_heading(":".join(sorted(factors_of(n, cohort))), removed)]
    if gone or not variables:
        cause = f"The model removed {gone} from the maps" if variables else "tested is empty"
        raise ValueError(f"{cause}, so it cannot be tested. Name a column it did not adjust for.")
    held = list(terms_of(cohort, fixed, "adjust")[0])
    table = terms_of(cohort, [*fixed, *variables], "tested=")[0].copy()
    for name, column in table.items():
        if is_numeric(column):
            with collected(f"In {name!r}, "):
                table[name] = without_codes(column)
    return table, table[held].notna().all(axis=1).to_numpy()


@dataclass(frozen=True)
class Term:
    """What is tested, over the subjects who have a value."""

    name: str
    contrast: str
    rows: BoolArray
    design: FloatArray  # the intercept, what is held fixed, and then the term's own columns
    n_own: int
    step: float  # what the standardized effect is per: an SD of each number, or 1 for labels
    cells: pd.Series  # each subject's level, or pair of levels

    @classmethod
    def of(
        cls, table: pd.DataFrame, name: str, fixed: list[str], among: BoolArray | None = None
    ) -> Term:
        """Code a term, with some others held fixed."""
        columns, (*others, factors) = terms_of(table, [*fixed, name], "tested=")
        rows = columns[factors].notna().all(axis=1).to_numpy() & (True if among is None else among)
        # Among those who have a value, another covariate may well be constant.
        varying = [n for n in columns if n not in factors and columns.loc[rows, n].nunique() > 1]
        own = columns.loc[rows, list(dict.fromkeys([*varying, *factors]))]
        coding = Coding.learn(own, [term for term in (*others, factors) if set(term) <= set(own)])
        blocks, levels = coding.blocks(own), [coding.levels[each] for each in factors]
        numbers = [each for each in factors if coding.levels[each] is None]
        step = float(np.prod([blocks[each].std(ddof=1) for each in numbers]))
        labels = [coding.codes(own, each) for each in factors if each not in numbers]
        cells = np.unique(np.c_[(np.zeros(len(own)), *labels)], axis=0, return_inverse=True)[1]
        tested = blocks.pop(":".join(sorted(factors)))
        design = np.hstack([np.ones((len(own), 1)), *blocks.values(), tested])
        size = tested.shape[1] * design.shape[1]
        if 24 * size * max(size, len(own)) > available_bytes():  # for the sandwich's moments
            raise ValueError(
                f"{name!r} has too many levels to be tested in this memory. Merge some."
            )
        contrast = " by ".join(map(_contrast, levels))
        return cls(name, contrast, rows, design, tested.shape[1], step, pd.Series(cells.ravel()))

    def allowing_for(self, gains: FloatArray) -> Term:
        """Give what is held fixed a slope for each gain: scaling a level scales its slopes."""
        held, tested = np.split(self.design, [-self.n_own], axis=1)
        if not gains.size or held.shape[1] == 1:
            return self
        products = (gains[self.rows, :, None] * held[:, None]).reshape(len(held), -1)
        held = linalg.orth(
            np.c_[held, products]
            / np.maximum(np.linalg.norm(np.c_[held, products], axis=0), 1e-300),
            1e-9,
        )
        design = np.c_[held, tested / np.linalg.norm(tested, axis=0)]
        if np.linalg.matrix_rank(design, 1e-7) < design.shape[1] or design.shape[1] > len(held) - 2:
            raise ValueError(
                f"{self.name!r} is confounded with the effect of adjust_scale, which gives "
                "each level slopes of its own. To test it, fit with adjust in its place."
            )
        return replace(self, design=np.c_[held, tested])


def _contrast(levels: list[str] | None) -> str:
    if levels is None:
        return "per unit"
    return f"{levels[1]} vs {levels[0]}" if len(levels) == 2 else f"{len(levels)} levels"
