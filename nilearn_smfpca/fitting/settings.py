"""Check the parameters of ``SMFPCA`` and translate them for the core."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, KFold, check_cv
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import SubjectError, check_choice, check_positive, in_python
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Accuracy
from nilearn_smfpca.core.criteria import Folds
from nilearn_smfpca.core.decompose import Settings
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.fitting.base import SMFPCABase
from nilearn_smfpca.inputs.groups import Groups


def check_parameters(given: SMFPCABase) -> None:
    """Refuse whatever is wrong regardless of the data."""
    count = given.n_components
    is_count = isinstance(count, Integral) and not isinstance(count, bool) and int(count) >= 1
    is_auto = isinstance(count, str) and count == "auto"
    if not is_count and not is_auto and not (isinstance(count, Real) and 0 < float(count) < 1):
        raise ValueError(
            f"n_components must be a positive integer, or a fraction of variance between 0 and 1, "
            f"or 'auto'; got {count!r}."
        )
    if given.alpha is not None and given.fwhm is not None:
        raise ValueError("alpha and fwhm set the same smoothing. Give one of them, not both.")
    for name in ("alpha", "fwhm"):
        values = _smoothing(getattr(given, name), name)
        if values is not None and len(values) not in (1, count):
            raise ValueError(
                f"{name} has {len(values)} values but n_components is {count}. Give one value, or "
                "one per component; to choose among candidates, use alphas."
            )
    _smoothing(given.alphas, "alphas")
    check_choice(given.selection, "selection", ("kfold", "gcv"))
    check_choice(given.penalty, "penalty", ("uniform", "adaptive"))
    check_choice(given.deflation, "deflation", ("subtract", "project"))
    check_choice(given.shrinkage, "shrinkage", (None, "auto"))
    if given.shrinkage and given.penalty == "adaptive":
        raise ValueError("shrinkage cannot be combined with penalty='adaptive'. Choose one.")
    fixed = _smoothing(given.fwhm if given.alpha is None else given.alpha, "fwhm")
    if given.shrinkage and fixed is not None and np.ptp(fixed):
        raise ValueError("shrinkage takes one smoothing for all components. Give one, or none.")
    check_choice(given.outliers, "outliers", ("warn", "exclude", "ignore"))
    if not isinstance(given.missing_values, Real):
        raise ValueError(
            f"missing_values must be a number or np.nan, got {given.missing_values!r}."
        )
    check_positive(given.tol, "tol", allow_zero=True)
    check_positive(given.max_iter, "max_iter", whole=True)
    for name in ("max_distance", "max_memory"):
        if getattr(given, name) is not None:
            check_positive(getattr(given, name), name)
    if given.n_jobs is not None and (not isinstance(given.n_jobs, Integral) or not given.n_jobs):
        raise ValueError(f"n_jobs must be a non-zero integer, got {given.n_jobs!r}.")


def settings_of(
    given: SMFPCABase, regression: Regression, included: BoolArray, y: Any, groups: Any
) -> Settings:
    """Resolve widths, folds and the seed."""
    widths = _smoothing(given.fwhm, "fwhm")
    alphas = _smoothing(given.alpha, "alpha")
    if widths is not None:
        alphas = alpha_for_width(widths, regression.density)
    adaptive = given.penalty == "adaptive"
    needs_folds = adaptive or given.shrinkage or (alphas is None and given.selection == "kfold")
    count, families = None, None
    if isinstance(given.n_components, str):
        labels = np.arange(included.sum()) if groups is None else groups[included]
        families = np.unique(labels, return_inverse=True)[1]
    else:
        count = int(given.n_components) if given.n_components >= 1 else float(given.n_components)
    return Settings(
        n_components=count,
        families=families,
        accuracy=Accuracy(float(given.tol), int(given.max_iter)),
        seed=int(check_random_state(given.random_state).randint(2**31 - 1)),
        project=given.deflation == "project",
        alphas=alphas,
        candidates=_smoothing(given.alphas, "alphas"),
        use_gcv=given.selection == "gcv",
        folds=_folds(given.cv, included, y, groups) if needs_folds else None,
        adaptive=adaptive,
    )


def check_groups(groups: Groups | None) -> None:
    """Refuse subjects without a group."""
    if groups is not None and (absent := np.flatnonzero(groups.numbers < 0)).size:
        raise SubjectError(absent.tolist(), "has no label in groups. Give it one of its own.")


def _smoothing(value: Any, name: str) -> FloatArray | None:
    if value is None:
        return None
    try:
        values = np.array(value, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not values.size or not np.all(np.isfinite(values) & (values >= 0)):
        raise ValueError(
            f"{name} must be finite and non-negative (0 is plain PCA), as one number or a list; "
            f"got {value!r}. Leave it None for an automatic choice."
        )
    return values


def _folds(cv: Any, included: BoolArray, y: Any, groups: Any) -> Folds:
    """Split the included subjects. The user's own splits are of all, and lose the others."""
    cv, rows = 5 if cv is None else cv, np.arange(len(included))
    if isinstance(cv, int | np.integer):
        rows, y, groups = rows[included], None, None if groups is None else groups[included]
        count = len(rows) if groups is None else len(np.unique(groups))
        if cv < 2:
            raise ValueError(f"cv must be at least 2 folds, or a splitter; got {cv}.")
        if count < cv:
            raise ValueError(
                f"{cv}-fold cross-validation needs at least {cv} "
                f"{'samples' if groups is None else 'groups'}, but there are {count}. Fix the "
                "smoothing with fwhm=."
                + in_python(" You can also lower cv, or use selection='gcv'.")
            )
        cv = KFold(cv) if groups is None else GroupKFold(cv)
    splits = list(check_cv(cv).split(rows[:, None], y, groups))
    if not splits or not all(len(part) for split in splits for part in split):
        raise ValueError("cv must give at least one split, with samples on both of its sides.")
    kept = np.flatnonzero(included)
    member = np.array([[np.isin(kept, rows[part]) for part in split] for split in splits])
    member = member[np.all(np.any(member, axis=2), axis=1)]
    return Folds(train=member[:, 0], test=member[:, 1])
