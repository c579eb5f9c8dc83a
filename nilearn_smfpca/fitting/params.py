"""The parameters of one fit: copied, checked, and translated for the core."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GroupKFold, KFold, check_cv
from sklearn.utils import check_random_state

from nilearn_smfpca._checks import check_choice, check_positive, in_python
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.core.algorithm import Accuracy
from nilearn_smfpca.core.criteria import Folds
from nilearn_smfpca.core.dataset import Dataset
from nilearn_smfpca.core.decompose import Settings
from nilearn_smfpca.fem.smoother import alpha_for_width
from nilearn_smfpca.inputs.geometry import MeshLike, as_geometry
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask


class Params(SimpleNamespace):
    """A read-only copy of the estimator's parameters, which ``set_params`` cannot reach."""

    def __init__(self, **values: Any) -> None:
        for name, value in values.items():  # a generator of splits could be used only once
            vars(self)[name] = list(value) if isinstance(value, Iterator) else copy.copy(value)
            if isinstance(value, FrozenEstimator):
                vars(self)[name] = FrozenEstimator(copy.copy(value.estimator))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"The parameters of a fit are frozen; {name} cannot be set.")

    def changed(self, **values: Any) -> Params:
        """Return a copy with some other values."""
        changed = copy.copy(self)
        vars(changed).update(values)
        return changed


def check_parameters(params: Params) -> None:
    """Refuse whatever is wrong regardless of the data."""
    count = params.n_components
    is_count = isinstance(count, Integral) and not isinstance(count, bool) and int(count) >= 1
    is_auto = isinstance(count, str) and count == "auto"
    if not is_count and not is_auto and not (isinstance(count, Real) and 0 < float(count) < 1):
        raise ValueError(
            f"n_components must be a positive integer, or a fraction of variance between 0 and 1, "
            f"or 'auto'; got {count!r}."
        )
    if params.alpha is not None and params.fwhm is not None:
        raise ValueError("alpha and fwhm set the same smoothing. Give one of them, not both.")
    for name in ("alpha", "fwhm"):
        values = check_smoothing(getattr(params, name), name)
        if values is not None and len(values) not in (1, count):
            raise ValueError(
                f"{name} has {len(values)} values but n_components is {count}. Give one value, or "
                "one per component; to choose among candidates, use alphas."
            )
    check_smoothing(params.alphas, "alphas")
    check_choice(params.selection, "selection", ("kfold", "gcv"))
    check_choice(params.penalty, "penalty", ("uniform", "adaptive"))
    check_choice(params.deflation, "deflation", ("subtract", "project"))
    check_choice(params.rotation, "rotation", (None, "varimax"))
    check_choice(np.asarray(params.adjust_global).tolist(), "adjust_global", (True, False))
    check_choice(params.shrinkage, "shrinkage", (None, "auto"))
    if params.shrinkage and params.penalty == "adaptive":
        raise ValueError("shrinkage cannot be combined with penalty='adaptive'. Choose one.")
    fixed = check_smoothing(params.fwhm if params.alpha is None else params.alpha, "fwhm")
    if params.shrinkage and fixed is not None and np.ptp(fixed):
        raise ValueError("shrinkage takes one smoothing for all components. Give one, or none.")
    check_choice(params.handle_unknown, "handle_unknown", ("error", "ignore"))
    check_choice(params.outliers, "outliers", ("warn", "exclude", "ignore"))
    if not isinstance(params.missing_values, Real):
        raise ValueError(
            f"missing_values must be a number or np.nan, got {params.missing_values!r}."
        )
    check_positive(params.tol, "tol", allow_zero=True)
    check_positive(params.max_iter, "max_iter", whole=True)
    for name in ("max_distance", "max_memory"):
        if getattr(params, name) is not None:
            check_positive(getattr(params, name), name)
    if params.n_jobs is not None and (not isinstance(params.n_jobs, Integral) or not params.n_jobs):
        raise ValueError(f"n_jobs must be a non-zero integer, got {params.n_jobs!r}.")


def settings_of(
    params: Params, dataset: Dataset, included: Any = None, y: Any = None, groups: Any = None
) -> Settings:
    """Resolve widths, folds and the seed. The rest is for splits, of the ``included`` subjects."""
    widths = check_smoothing(params.fwhm, "fwhm")
    alphas = check_smoothing(params.alpha, "alpha")
    if widths is not None:
        alphas = alpha_for_width(widths, dataset.regression().density)
    adaptive = params.penalty == "adaptive"
    needs_folds = adaptive or params.shrinkage or (alphas is None and params.selection == "kfold")
    count, families = None, None
    if isinstance(params.n_components, str):
        labels = np.arange(included.sum()) if groups is None else groups[included]
        families = np.unique(labels, return_inverse=True)[1]
    else:
        count = int(params.n_components) if params.n_components >= 1 else float(params.n_components)
    if needs_folds and alphas is not None and isinstance(params.cv or 5, int | np.integer):
        ranks = dataset.ranked(None if groups is None else groups[included])
        groups = ranks[np.cumsum(included) - 1]
    return Settings(
        n_components=count,
        families=families,
        accuracy=Accuracy(float(params.tol), int(params.max_iter)),
        seed=int(check_random_state(params.random_state).randint(2**31 - 1)),
        project=params.deflation == "project",
        alphas=alphas,
        candidates=check_smoothing(params.alphas, "alphas"),
        use_gcv=params.selection == "gcv",
        folds=_folds(params.cv, included, y, groups) if needs_folds else None,
        adaptive=adaptive,
    )


def check_smoothing(value: Any, name: str) -> FloatArray | None:
    """Return alphas or widths as an array, and refuse any that is negative."""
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


def alpha_grid(mesh: MeshLike, n_alphas: int = 10, *, mask: MaskLike | None = None) -> FloatArray:
    """Make a geometric grid of alphas, from almost no smoothing to very much.

    The widths run from the spacing of the vertices to half the square root of the area.

    Parameters
    ----------
    mesh : mesh
        The surface, in any form that :class:`SMFPCA` accepts.
    n_alphas : int, default=10
        The number of candidates.
    mask : mask, default=None
        The part of the surface that will be used.

    Returns
    -------
    alphas : array of shape (n_alphas,)
        Increasing values for ``SMFPCA(alphas=...)``, or for a grid search over ``alpha``.

    See Also
    --------
    SMFPCA : Find smooth components of maps on a surface.

    Examples
    --------
    >>> from nilearn_smfpca import alpha_grid
    >>> alpha_grid("fsaverage5", 5).shape
    (5,)
    """
    check_positive(n_alphas, "n_alphas", whole=True)
    geometry = as_geometry(mesh)
    surface = geometry.cut(mask_on(read_mask(mask), geometry))
    area = surface.areas.sum()
    if not area:
        raise ValueError("The surface has no area: the mask leaves no whole triangle.")
    density = len(np.unique(surface.faces)) / area
    narrowest = density**-0.5
    widths = np.geomspace(narrowest, max(np.sqrt(area) / 2, 4 * narrowest), n_alphas)
    return alpha_for_width(widths, density)
