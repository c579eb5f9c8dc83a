"""Which components relate to which variables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import check_positive, listed
from nilearn_smfpca._typing import BoolArray, FloatArray, IntArray, RandomLike
from nilearn_smfpca.analysis.identity import scores_by_row
from nilearn_smfpca.decomposition.estimator import SMFPCA, record_of
from nilearn_smfpca.inputs.covariates import Coding, as_names, columns_of, is_numeric
from nilearn_smfpca.inputs.meaning import without_codes
from nilearn_smfpca.runtime.threads import slices

_VALUES_AT_ONCE = 2**21
_CONFIDENCE = 0.95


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
    for. The correction is by the smallest p over permutations of the residuals (Freedman and
    Lane, 1983). Subjects that the model excluded, or that lack a value, are left out.

    Parameters
    ----------
    model : SMFPCA
        A fitted model.
    cohort : DataFrame
        A cohort table. Without maps, its rows are matched to the training subjects by id.
    tested : str or list of str
        Columns of numbers or of labels.
    adjust : str or list of str, default=()
        Columns to hold fixed. List tested ones here too, to adjust them for each other.
    groups : str, default=None
        A column of families. Whole families are then exchanged with others of their size, and
        flipped in sign, and the intervals allow for the dependence within them.
    n_permutations : int, default=5000
        The smallest p that can result is one over this number.
    random_state : int, RandomState or None, default=0
        Seeds the permutations.

    Returns
    -------
    effects : DataFrame
        One row per ``component`` (from 0) and ``variable``:

        - ``effect``, with its 95% interval from ``ci_low`` to ``ci_high``: the change of the
          score per unit, or for the ``contrast`` of two levels. NaN for more levels.
        - ``partial_r2``, the ``statistic`` (t, or F for more levels) and ``p``, by ordinary least
          squares, which takes the subjects as independent.
        - ``p_permuted`` for that row alone, and ``p_corrected`` over all rows. Both allow for
          ``groups``.
        - ``n``, ``n_excluded`` and ``n_missing``: the subjects used, and those left out.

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
    fit = record_of(model)
    check_positive(n_permutations, "n_permutations", whole=True)
    if not isinstance(cohort, pd.DataFrame):
        raise TypeError(f"cohort must be a cohort table, got {type(cohort).__name__}.")
    variables, family_column = as_names(tested, "tested"), as_names(groups, "groups")
    removed = list(fit.adjustment.coding.levels) if fit.adjustment else []
    nuisance = list(dict.fromkeys([*removed, *as_names(adjust, "adjust")]))
    if not variables or (gone := [name for name in variables if name in removed]):
        cause = f"The model removed {gone} from the maps" if variables else "tested is empty"
        raise ValueError(
            f"{cause}, so there is nothing to test. Name a column it did not adjust for."
        )
    asked = {"tested": variables, "adjust": nuisance, "groups": family_column}
    columns = {
        n: c for what, names in asked.items() for n, c in columns_of(cohort, names, what).items()
    }
    for name in dict.fromkeys([*variables, *nuisance]):
        if is_numeric(columns[name]):
            columns[name] = without_codes(columns[name], partial(_warn_about, name))

    scores, is_excluded = scores_by_row(model, cohort)
    cohort = pd.DataFrame(columns)
    is_complete = cohort[nuisance + family_column].notna().all(axis=1).to_numpy()
    usable = ~is_excluded & is_complete & np.isfinite(scores).all(axis=1)
    table, scores = cohort[usable], scores[usable]
    families = pd.factorize(table[family_column[0]])[0] if family_column else None
    tests = [_Test.of(table, name, [n for n in nuisance if n != name]) for name in variables]

    null = _null_statistics(tests, scores, families, n_permutations, random_state)
    least_p = np.min([test.p(each.max(axis=1)) for test, each in zip(tests, null, strict=True)], 0)
    results = []
    for test, own_null in zip(tests, null, strict=True):
        observed = test.f_statistics(scores.T)
        columns = {
            "component": np.arange(len(observed)),
            "variable": test.name,
            **test.estimates(scores, observed, families),
            "p": test.p(observed),
            "p_permuted": _share_reaching(own_null >= observed * (1 - 1e-9)),
            "p_corrected": _share_reaching(least_p[:, None] <= test.p(observed) * (1 + 1e-9)),
            "n": test.rows.sum(),
            "n_excluded": is_excluded.sum(),
            "n_missing": len(cohort) - is_excluded.sum() - test.rows.sum(),
        }
        results.append(pd.DataFrame(columns))
    effects = pd.concat(results).sort_values("component", kind="stable", ignore_index=True)
    effects.attrs = {"adjust": nuisance, "groups": groups, "n_permutations": n_permutations}
    return effects


def _warn_about(name: str, text: str) -> None:
    warnings.warn(f"In {name!r}, {text}", stacklevel=4)


@dataclass(frozen=True)
class _Test:
    """The regression of scores on one variable, over the subjects who have a value."""

    name: str
    contrast: str
    rows: BoolArray
    nuisance: FloatArray  # the design of the others, for all subjects
    basis: FloatArray  # orthonormal, with the variable's own directions last
    n_own: int
    length: float  # of the variable's last column, once the others are regressed out

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, others: list[str]) -> "_Test":
        rows = table[name].notna().to_numpy()
        # Among those who have a value, another covariate may well be constant.
        varying = [each for each in others if table.loc[rows, each].nunique() > 1]
        own = table.loc[rows, [*varying, name]]
        coding = Coding.learn(own, lambda text: warnings.warn(text, stacklevel=6))
        basis, triangle = np.linalg.qr(np.c_[np.ones(len(own)), coding.design(own)])
        levels = coding.levels[name]
        contrast = "per unit" if levels is None else f"{levels[-1]} vs {listed(levels[:-1])}"
        nuisance = Coding.learn(table[varying], lambda text: None).design(table)
        n_own = 1 if levels is None else len(levels) - 1
        contrast = f"{len(levels)} levels" if levels and n_own > 1 else contrast
        return cls(
            name,
            contrast,
            rows,
            np.c_[np.ones(len(table)), nuisance],
            basis,
            n_own,
            triangle[-1, -1],
        )

    @property
    def freedom(self) -> int:
        return len(self.basis) - self.basis.shape[1]

    def f_statistics(self, scores: FloatArray) -> FloatArray:
        """Return F for any array whose last axis is all the subjects."""
        scores = scores[..., self.rows]
        parts = (scores @ self.basis) ** 2
        total = np.sum(scores**2, axis=-1)
        left = np.maximum(total - parts.sum(axis=-1), 1e-15 * total)
        return parts[..., -self.n_own :].mean(axis=-1) / (left / self.freedom)

    def p(self, statistics: FloatArray) -> FloatArray:
        return stats.f.sf(statistics, self.n_own, self.freedom)

    def estimates(
        self, scores: FloatArray, f: FloatArray, families: IntArray | None
    ) -> dict[str, object]:
        scores, weights = scores[self.rows], self.basis[:, -1] / self.length
        effect, residuals = weights @ scores, scores - self.basis @ (self.basis.T @ scores)
        variance, freedom = (
            np.sum(residuals**2, axis=0) / self.freedom / self.length**2,
            self.freedom,
        )
        if families is not None:  # the sandwich estimate over families
            sums = pd.DataFrame(weights[:, None] * residuals).groupby(families[self.rows]).sum()
            freedom = len(sums) - 1
            variance = (
                np.sum(sums.to_numpy() ** 2, axis=0)
                * len(sums)
                / freedom
                * (len(scores) - 1)
                / self.freedom
            )
        margin = stats.t.ppf((1 + _CONFIDENCE) / 2, freedom) * np.sqrt(variance)
        statistic = np.sign(effect) * np.sqrt(f) if self.n_own == 1 else f
        effect = effect if self.n_own == 1 else np.full(len(f), np.nan)
        return {
            "contrast": self.contrast,
            "effect": effect,
            "ci_low": effect - margin,
            "ci_high": effect + margin,
            "partial_r2": self.n_own * f / (self.n_own * f + self.freedom),
            "statistic": statistic,
        }


def _null_statistics(
    tests: list[_Test], scores: FloatArray, families: IntArray | None, count: int, seed: RandomLike
) -> FloatArray:
    """Return F, (n_tests, count, n_components). All tests see the same permutations."""
    random, parts = check_random_state(seed), []
    if families is not None and families.max() < 4:
        raise ValueError(
            f"{families.max() + 1} families are too few to permute. Put sites in adjust."
        )
    residuals = [
        scores - t.nuisance @ np.linalg.lstsq(t.nuisance, scores, rcond=None)[0] for t in tests
    ]
    for batch in slices(count, _VALUES_AT_ONCE // scores.size):
        order, signs = _exchanges(families, len(scores), batch.stop - batch.start, random)
        parts.append(
            [
                t.f_statistics(own.T[:, order] * signs).T
                for t, own in zip(tests, residuals, strict=True)
            ]
        )
    return np.concatenate(parts, axis=1)


def _exchanges(
    families: IntArray | None, n_subjects: int, count: int, random: np.random.RandomState
) -> tuple[IntArray, IntArray]:
    """Draw whose residual each subject gets, and with which sign."""
    if families is None:
        return random.random((count, n_subjects)).argsort(axis=1), np.ones(1, dtype=int)
    order, sizes = np.empty((count, n_subjects), dtype=np.intp), np.bincount(families)
    by_family = np.argsort(families, kind="stable")
    for size in np.unique(sizes):
        members = by_family[sizes[families[by_family]] == size].reshape(-1, size)
        order[:, members] = members[random.random((count, len(members))).argsort(axis=1)]
    return order, random.choice([-1, 1], (count, len(sizes)))[:, families]


def _share_reaching(reached: BoolArray) -> FloatArray:
    """Count the data themselves as one more permutation, which keeps the test valid."""
    return (1 + reached.sum(axis=0)) / (1 + len(reached))
