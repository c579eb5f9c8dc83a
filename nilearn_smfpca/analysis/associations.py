"""Which components relate to which variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import check_positive, collected, component_name, warn
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray, RandomLike
from nilearn_smfpca.analysis.identity import groups_for, with_scores
from nilearn_smfpca.analysis.sandwich import SandwichTest, decorrelated
from nilearn_smfpca.decomposition import SMFPCA, fit_of
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.formats.tables import find_heading
from nilearn_smfpca.inputs.column_types import without_codes
from nilearn_smfpca.inputs.covariates import Coding, as_names, factors_of, is_numeric, terms_of
from nilearn_smfpca.inputs.subjects import LEAST_GROUPS, are_people
from nilearn_smfpca.runtime.memory import available_bytes
from nilearn_smfpca.runtime.threads import slices

SIGNIFICANT = 0.05
_VALUES_AT_ONCE = 2**21
_CONFIDENCE = 0.95
_STANDARDIZED = ("standardized", "standardized_low", "standardized_high")
# With fewer, there are too few distinct flips, and nothing shows what the variance is.
_ENOUGH_FAMILIES, _ENOUGH_PER_LEVEL, _ENOUGH_FREEDOM = 10, 5, 2
# Scores this skewed, on so few degrees of freedom, can make p about half of what it should be if
# their spread is unequal too. That matters for the p values of this range.
_SKEWED, _FREEDOM_FOR_SKEW, _BORDERLINE_P = 1.0, 25, (0.005, 0.05)


def associate_scores(
    model: SMFPCA,
    cohort: pd.DataFrame,
    tested: str | Sequence[str],
    *,
    adjust: str | Sequence[str] = (),
    groups: str | None = None,
    n_permutations: int = 5000,
    random_state: RandomLike = 0,
) -> pd.DataFrame:
    """Test each component's scores against each variable, correcting for all the tests.

    Each variable has its own regression, with ``adjust`` and whatever the model was adjusted
    for. The subjects need not have one variance, and may be related or scanned several times.
    Those that the model excluded, or that lack a value, are left out. A warning says if there
    are too few for the p values to hold.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    cohort : DataFrame
        A cohort table. Without maps, its rows are matched to the training subjects by id, and a
        row for a person serves all that person's sessions.
    tested : str or list of str
        Columns of numbers or of labels. "a:b" is the interaction of two, with both held fixed, and
        "age:age" the square of age.
    adjust : str or list of str, default=()
        Columns or terms to hold fixed. List tested ones here too, to adjust them for each other.
    groups : str, default=None
        A column of families, whose members are not independent. By default the model's own
        groups, or else a ``participant_id`` column whose values repeat.
    n_permutations : int, default=5000
        How often the residuals are rearranged. The smallest p is one over this number.
    random_state : int, RandomState or None, default=0
        Seeds the rearrangements.

    Returns
    -------
    effects : DataFrame
        One row per ``component`` (from 0; its ``component_name`` is PC1 and so on) and
        ``variable``:

        - ``p_corrected``, over all rows, and ``p_permuted``, for that row alone.
        - ``effect``, with its 95% interval from ``ci_low`` to ``ci_high``: the change of the
          score per unit, or for the ``contrast`` of two levels. NaN for more levels.
        - ``standardized``, from ``standardized_low`` to ``standardized_high``: the same in SDs of
          the score, per SD of the variable or per contrast. For repeated visits it compares
          within people, as the two p values do, so with dropouts it is the better estimate.
        - ``partial_r2``, the ``statistic`` (t, or F for more levels) and ``p``, by ordinary least
          squares, which takes the subjects as independent and of one variance.
        - ``n``, ``n_excluded`` and ``n_missing``: the subjects used, and those left out.

        ``effects.attrs["groups"]`` names the groups that were used.

    Examples
    --------
    >>> import pandas as pd
    >>> from nilearn_smfpca import SMFPCA, associate_scores, datasets
    >>> data = datasets.make_sphere()
    >>> cohort = pd.DataFrame({"map": list(data.X), "age": 40 + data.scores[:, 0] + data.X[:, 0]})
    >>> model = SMFPCA(2, mesh=data.mesh).fit(cohort)
    >>> (associate_scores(model, cohort, "age").p_corrected < 0.05).tolist()
    [True, False]
    """
    fit = fit_of(model)
    check_positive(n_permutations, "n_permutations", whole=True)
    if not isinstance(cohort, pd.DataFrame):
        raise TypeError(f"cohort must be a cohort table, got {type(cohort).__name__}.")
    variables = as_names(tested, "tested")
    cohort, scores, subjects = with_scores(model, cohort)
    removed = fit.adjusted_for
    fixed = list(dict.fromkeys([*removed, *as_names(adjust, "adjust")]))
    table, is_complete = tested_columns(cohort, variables, fixed, removed)
    if fit.adjustment is not None:  # codes that the model took as labels are labels here too
        table = table.assign(**fit.adjustment.table(table))
    is_excluded = (subjects >= 0) & ~fit.included[subjects]
    related = groups_for(fit, cohort, groups, subjects)
    families = np.arange(len(table)) if related is None else related.to_numpy()
    usable = is_complete & np.isfinite(scores).all(axis=1)
    usable &= ~is_excluded & (families >= 0)
    table, scores, families = table[usable], scores[usable], pd.factorize(families[usable])[0]
    if related is not None and (count := len(set(families))) < LEAST_GROUPS:
        raise ValueError(f"{count} families are too few to permute. Put sites in adjust=.")

    draws = _Draws.of(families, n_permutations, random_state)
    rows, nulls, is_skewed = [], [], []
    for name in variables:
        term = Term.of(table, name, fixed)
        own, used = pd.factorize(families[term.rows])
        ordinary, own_draws = SandwichTest(term.design, term.n_own, own), draws.among(used)
        _warn_if_few(term, ordinary, own)
        for component, values in enumerate(scores[term.rows].T):
            row = {"component": component, "variable": name, **_ordinary(term, ordinary, values)}
            regression, step = ordinary, term.step / (values.std(ddof=1) or np.inf)
            if are_people(related):
                both = decorrelated(np.c_[term.design, values], ordinary.residuals(values), own)
                regression, values = SandwichTest(both[:, :-1], term.n_own, own), both[:, -1]
            is_skewed.append(_is_too_skewed(regression, values))
            nulls.append(own_draws.approximate_p(regression, values))
            row |= {
                "p_permuted": _share_reaching(nulls[-1], nulls[-1][0, 0]),
                "p_corrected": np.nan,
            }
            row |= {"n": len(values), "n_excluded": is_excluded.sum()}
            row["n_missing"] = len(cohort) - is_excluded.sum() - len(values)
            standardized = step * regression.interval(values, _CONFIDENCE)
            rows.append(row | dict(zip(_STANDARDIZED, standardized, strict=True)))

    least, effects = np.min(nulls, axis=0), pd.DataFrame(rows)
    effects["p_corrected"] = [_share_reaching(least, null[0, 0]) for null in nulls]
    _warn_of_skew(effects[np.array(is_skewed) & effects.p_corrected.between(*_BORDERLINE_P)])
    effects = effects.sort_values("component", kind="stable", ignore_index=True)
    effects["component_name"] = effects.component.map(component_name)
    grouped_by = None if related is None else related.name
    effects.attrs = {"adjust": fixed, "groups": grouped_by, "n_permutations": n_permutations}
    return effects


@dataclass(frozen=True)
class _Draws:
    """Rearrangements of the residuals, which all tests share. The first is none at all.

    Flips of sign allow for unequal variance, but assume symmetry. Permutations allow for skewed
    scores, but only independent subjects can be permuted. Where both apply, the larger p counts.
    """

    signs: IntArray  # of each family
    orders: IntArray | None

    @classmethod
    def of(cls, families: IntArray, count: int, random_state: RandomLike) -> _Draws:
        random, n_families = check_random_state(random_state), len(set(families))
        signs = random.randint(0, 2, (1 + count, n_families), np.int8) * 2 - 1
        signs[0] = 1
        if n_families < len(families):
            return cls(signs, None)
        orders = [np.arange(n_families), *(random.permutation(n_families) for _ in range(count))]
        return cls(signs, np.array(orders, np.int32))

    def among(self, families: IntArray) -> _Draws:
        """Keep the families that have a value, which are in rising order if they are subjects."""
        if self.orders is None or len(families) == self.signs.shape[1]:
            return _Draws(self.signs[:, families], self.orders)
        kept = self.orders[np.isin(self.orders, families)].reshape(len(self.orders), -1)
        return _Draws(self.signs[:, families], np.searchsorted(families, kept))

    def approximate_p(self, regression: SandwichTest, values: FloatArray) -> FloatArray:
        """Return (n_kinds, n_draws) p values, which put tests of any size on one scale."""
        batches = slices(len(self.signs), _VALUES_AT_ONCE // (len(values) * regression.n_tested))
        kinds = [[regression.flipped_p(values, self.signs[each]) for each in batches]]
        if self.orders is not None:
            kinds.append([regression.permuted_p(values, self.orders[each]) for each in batches])
        return np.array([np.concatenate(each) for each in kinds])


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


def _ordinary(term: Term, regression: SandwichTest, values: FloatArray) -> dict[str, object]:
    f, freedom = regression.ordinary_f(values), regression.residual_freedom
    effect, low, high = regression.interval(values, _CONFIDENCE)
    return {
        "contrast": term.contrast,
        "effect": effect,
        "ci_low": low,
        "ci_high": high,
        "partial_r2": term.n_own * f / (term.n_own * f + freedom),
        "statistic": np.sign(effect) * np.sqrt(f) if term.n_own == 1 else f,
        "p": stats.f.sf(f, term.n_own, freedom),
    }


def _warn_if_few(term: Term, regression: SandwichTest, families: IntArray) -> None:
    units = "subjects" if families.max() + 1 == len(families) else "people or families"
    smallest = pd.Series(families).groupby(term.cells).nunique().min()
    if families.max() + 1 < _ENOUGH_FAMILIES:
        cause = f"there are only {families.max() + 1} {units}"
    elif smallest < _ENOUGH_PER_LEVEL:
        cause = f"one of its levels has only {smallest} {units}"
    elif regression.freedom < _ENOUGH_FREEDOM:
        cause = f"a few {units} with extreme values decide its effect"
    else:
        return
    warn(
        f"Too few subjects for the p values and intervals of {term.name!r} to hold: {cause}. Add "
        "subjects, merge levels or transform the variable, or read the result as a hint.",
        InferenceWarning,
    )


def _is_too_skewed(regression: SandwichTest, values: FloatArray) -> bool:
    left = regression.residuals(values)
    is_skewed = abs(np.mean(left**3)) > _SKEWED * np.mean(left**2) ** 1.5
    return bool(is_skewed and regression.freedom < _FREEDOM_FOR_SKEW)


def _warn_of_skew(doubtful: pd.DataFrame) -> None:
    for row in doubtful.itertuples():
        warn(
            f"Too few subjects for scores as skewed as {component_name(row.component)}'s: its "
            f"corrected p of {row.p_corrected:.2g} for {row.variable!r} may be too small. Add "
            "subjects, or read the result as a hint.",
            InferenceWarning,
        )


def _share_reaching(null: FloatArray, p: float) -> float:
    return float(np.mean(null <= p * (1 + 1e-9), axis=1).max())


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
    def of(cls, table: pd.DataFrame, name: str, fixed: list[str]) -> Term:
        """Code a term, with some others held fixed."""
        columns, (*others, factors) = terms_of(table, [*fixed, name], "tested=")
        rows = columns[factors].notna().all(axis=1).to_numpy()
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


def _contrast(levels: list[str] | None) -> str:
    if levels is None:
        return "per unit"
    return f"{levels[1]} vs {levels[0]}" if len(levels) == 2 else f"{len(levels)} levels"
