"""Which components relate to which variables."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import stats

from nilearn_smfpca._checks import collected, component_name, in_python, joined, warn
from nilearn_smfpca._typing import FloatArray, RandomLike
from nilearn_smfpca.analysis.draws import Draws, draw, seed_of, share_reaching
from nilearn_smfpca.analysis.sandwich import SandwichTest
from nilearn_smfpca.analysis.terms import Sample, Term
from nilearn_smfpca.decomposition import SMFPCA
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.formats.tables import columns_of
from nilearn_smfpca.inputs.covariates import as_names, factors_of
from nilearn_smfpca.runtime.progress import progress_bar
from nilearn_smfpca.runtime.threads import count_threads, parallel_map, threads

SIGNIFICANT = 0.05
_CONFIDENCE = 0.95
_EFFECT = ("effect", "ci_low", "ci_high")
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
    for; a warning names a finding that another tested variable may explain. The subjects need
    not have one variance, and may be related. Repeated visits get a random intercept for each
    person. Maps with missing regions are completed by regression before they are scored.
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
        The number of permutations. The smallest p is one over this number.
    random_state : int, RandomState or None, default=0
        Seeds the permutations.

    Returns
    -------
    effects : DataFrame
        One row per ``component`` (from 0; its ``component_name`` is PC1 and so on) and
        ``variable``:

        - ``p_corrected``, over all rows, and ``p_permuted``, for that row alone.
        - ``effect``, with its 95% interval from ``ci_low`` to ``ci_high``: the change of the
          score per unit, or for the ``contrast`` of two levels. NaN for more levels.
        - ``standardized``, from ``standardized_low`` to ``standardized_high``: the same in SDs of
          the score, per SD of the variable or per contrast.
        - ``partial_r2``, the ``statistic`` (t, or F for more levels) and ``p``, by ordinary least
          squares, which takes the subjects as independent and of one variance.
        - ``n``, ``n_excluded`` and ``n_missing``: the subjects used, and those left out.

        ``effects.attrs["groups"]`` names the groups that were used.

    See Also
    --------
    associate_maps : Test where the maps relate to a variable.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear
    regression with multi-stage samples. Survey Methodology, 28(2), 169-181.

    Freedman, D. and Lane, D. (1983). A nonstochastic interpretation of reported significance
    levels. Journal of Business and Economic Statistics, 1(4), 292-298.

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
    seed, variables = seed_of(n_permutations, random_state), as_names(tested, "tested")
    sample = Sample.of(model, cohort, variables, adjust, groups)
    rows, nulls, is_skewed = [], [], []
    for name in variables:
        term = sample.term(name)
        ordinary, tests = ordinary_test(sample, term), sample.regressions(term)
        with threads(count_threads(model.n_jobs)):
            draws = draw(sample.families, n_permutations, seed)
            nulls += list(null_of_scores(sample, term, draws, n_permutations))
        for component, (regression, values) in enumerate(tests):
            scores, null = sample.scores[term.rows, component], nulls[component - len(tests)]
            is_skewed.append(_is_too_skewed(regression, values))
            effect = regression.interval(values, _CONFIDENCE)
            row = {"component": component, "variable": name, "contrast": term.contrast}
            row |= dict(zip(_EFFECT, effect, strict=True)) | _ordinary(ordinary, scores)
            row |= {"p_permuted": share_reaching(null, null[0, 0]), "p_corrected": np.nan}
            row |= {"n": len(values), "n_excluded": sample.n_excluded}
            row["n_missing"] = sample.n_given - sample.n_excluded - len(values)
            standardized = effect * term.step / (scores.std(ddof=1) or np.inf)
            rows.append(row | dict(zip(_STANDARDIZED, standardized, strict=True)))

    largest, effects = np.max(nulls, axis=0), pd.DataFrame(rows)
    effects["p_corrected"] = [share_reaching(largest, null[0, 0]) for null in nulls]
    _warn_of_skew(effects[np.array(is_skewed) & effects.p_corrected.between(*_BORDERLINE_P)])
    effects = effects.sort_values("component", kind="stable", ignore_index=True)
    effects["component_name"] = effects.component.map(component_name)
    for caution in (cautions := list(_cautions(sample, effects))):
        warn(caution, InferenceWarning)
    effects.attrs = sample.description | {"n_permutations": n_permutations, "cautions": cautions}
    return effects


def null_of_scores(sample: Sample, term: Term, draws: Iterator[Draws], count: int) -> FloatArray:
    """Return the (n_components, n_kinds, n_draws) evidence against the null: -log p."""
    used, tests, p = pd.unique(sample.families[term.rows]), sample.regressions(term), []
    with progress_bar("[scores] permutation", 1 + count) as bar:
        for batch in draws:
            p.append(parallel_map(batch.among(used).approximate_p, tests))
            bar.update(len(batch.signs))
    return -np.log(np.maximum(np.concatenate(p, axis=2), 1e-300))


def _cautions(sample: Sample, effects: pd.DataFrame) -> Iterator[str]:
    """Name the findings that go with another tested column held fixed, or a random intercept."""
    factors = {name: factors_of(name, sample.table) for name in effects.variable}
    columns = dict.fromkeys(each for own in factors.values() for each in own)
    for name, found in effects[effects.p_corrected < SIGNIFICANT].groupby("variable", sort=False):
        for other in (n for n in columns if n not in [*sample.fixed, *factors[name]]):
            rows = columns_of(sample.table, [other], "tested")[other].notna().to_numpy()
            try:
                with collected():
                    lost = _lost(
                        found, *((sample, sample.term(name, held, rows)) for held in ([], [other]))
                    )
            except ValueError:  # they are collinear, or the other is known in one level only
                lost = joined(found.component_name) if rows.all() else ""
            if lost:
                how = in_python(f"adjust={[other]}", f"--covariates {other}")
                yield (
                    f"The relation of {lost} to {name!r} is not significant once {other!r} is held "
                    f"fixed, so {other!r} may explain it. Each variable had its own regression. To "
                    f"adjust them for each other, add {how}."
                )
        if sample.grouped_by and sample.people is None:
            with collected():
                term = sample.term(name)
            if lost := _lost(
                found, (sample, term), (replace(sample, people=sample.families), term)
            ):
                yield (
                    f"The relation of {lost} to {name!r} is not significant with a random "
                    f"intercept for each {sample.grouped_by!r}. If rows are repeated visits, "
                    "dropout may explain it: name each row's person in a column 'participant_id'."
                )


def _lost(found: pd.DataFrame, *models: tuple[Sample, Term]) -> str:
    """List the components whose finding in the first model does not hold in the second."""
    lost = []
    for index in found.component:
        tests = (sample.regressions(term)[index] for sample, term in models)
        before, after = (regression.approximate_p(values) for regression, values in tests)
        lost += [component_name(index)] if after > max(SIGNIFICANT, 2 * before) else []
    return joined(lost)


def _ordinary(regression: SandwichTest, values: FloatArray) -> dict[str, float]:
    f, count, freedom = (
        regression.ordinary_f(values),
        regression.n_tested,
        regression.residual_freedom,
    )
    sign = np.sign(regression.interval(values, _CONFIDENCE)[0])
    return {
        "partial_r2": count * f / (count * f + freedom),
        "statistic": sign * np.sqrt(f) if count == 1 else f,
        "p": stats.f.sf(f, count, freedom),
    }


def ordinary_test(sample: Sample, term: Term) -> SandwichTest:
    """Set up least squares without a random intercept, and warn if its subjects are too few."""
    families = pd.factorize(sample.families[term.rows])[0]
    regression = SandwichTest(term.design, term.n_own, families)
    units = "subjects" if families.max() + 1 == len(families) else "people or families"
    smallest = pd.Series(families).groupby(term.cells).nunique().min()
    if families.max() + 1 < _ENOUGH_FAMILIES:
        cause = f"there are only {families.max() + 1} {units}"
    elif smallest < _ENOUGH_PER_LEVEL:
        cause = f"one of its levels has only {smallest} {units}"
    elif regression.freedom < _ENOUGH_FREEDOM:
        cause = f"a few {units} with extreme values determine its effect"
    else:
        return regression
    warn(
        f"Too few subjects for the p values and intervals of {term.name!r} to hold: {cause}. Add "
        "subjects, merge levels or transform the variable, or treat it as exploratory.",
        InferenceWarning,
    )
    return regression


def _is_too_skewed(regression: SandwichTest, values: FloatArray) -> bool:
    left = regression.residuals(values)
    is_skewed = abs(np.mean(left**3)) > _SKEWED * np.mean(left**2) ** 1.5
    return bool(is_skewed and regression.freedom < _FREEDOM_FOR_SKEW)


def _warn_of_skew(doubtful: pd.DataFrame) -> None:
    for row in doubtful.itertuples():
        warn(
            f"Too few subjects for scores as skewed as {component_name(row.component)}'s: its "
            f"corrected p of {row.p_corrected:.2g} for {row.variable!r} may be too small. Add "
            "subjects, or treat it as exploratory.",
            InferenceWarning,
        )
