"""The estimator's parameters and its record: all that the other layers need to know of it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils.validation import check_is_fitted, validate_data

from nilearn_smfpca._typing import RandomLike
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.inputs import MaskLike, MeshLike
from nilearn_smfpca.inputs.cohort import Cohort, CohortLike, Domain, read_cohort
from nilearn_smfpca.inputs.points import PointsLike

Estimator = TypeVar("Estimator", bound="SMFPCABase")


class SMFPCABase(TransformerMixin, BaseEstimator):
    """The state of an :class:`SMFPCA`, where the parameters are described."""

    def __init__(
        self,
        n_components: int | float | str = 3,
        *,
        mesh: MeshLike | None = None,
        mask: MaskLike | None = None,
        locations: PointsLike | None = None,
        adjust: str | Sequence[str] | None = None,
        adjust_scale: str | None = None,
        missing_values: float = np.nan,
        outliers: str = "warn",
        alpha: ArrayLike | None = None,
        fwhm: ArrayLike | None = None,
        selection: str = "kfold",
        alphas: ArrayLike | None = None,
        cv: int | BaseCrossValidator | Iterable[Any] = 5,
        penalty: str = "uniform",
        deflation: str = "subtract",
        shrinkage: str | None = None,
        tol: float = 1e-9,
        max_iter: int = 500,
        max_distance: float | None = None,
        max_memory: float | None = None,
        n_jobs: int | None = None,
        random_state: RandomLike = 0,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.mesh = mesh
        self.mask = mask
        self.locations = locations
        self.adjust = adjust
        self.adjust_scale = adjust_scale
        self.missing_values = missing_values
        self.outliers = outliers
        self.alpha = alpha
        self.fwhm = fwhm
        self.selection = selection
        self.alphas = alphas
        self.cv = cv
        self.penalty = penalty
        self.deflation = deflation
        self.shrinkage = shrinkage
        self.tol = tol
        self.max_iter = max_iter
        self.max_distance = max_distance
        self.max_memory = max_memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _adopt(self, fit: Fit) -> None:
        self._fit = fit
        self.__dict__.update(
            {name: value for name, value in vars(fit).items() if name.endswith("_")}
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")


def fit_of(model: SMFPCABase) -> Fit:
    """Return the record of a fitted model, and refuse anything else."""
    if not isinstance(model, SMFPCABase):
        raise TypeError(
            f"model must be a fitted SMFPCA, got {type(model).__name__}. Of a pipeline, pass that "
            "step: pipeline['smfpca']."
        )
    check_is_fitted(model)
    return model._fit


def cohort_of(model: SMFPCABase, X: CohortLike, domain: Domain | None = None) -> Cohort:
    """Read X as ``transform`` does, or, given the domain of a new fit, as ``fit`` does."""
    domain = replace(
        domain or fit_of(model).layout.domain,
        missing_values=model.missing_values,
        is_masked=model.mask is not None,
    )
    validate = partial(validate_data, model, reset=not domain.is_settled, ensure_all_finite=False)
    return read_cohort(X, domain, validate)


def adopt(model: Estimator, fit: Fit) -> Estimator:
    """Make a model the one that a record describes."""
    model._adopt(fit)
    return model
