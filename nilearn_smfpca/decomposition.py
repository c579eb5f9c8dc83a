"""The SMFPCA estimator."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from nilearn.maskers import SurfaceMapsMasker, SurfaceMasker
from nilearn.reporting import HTMLReport
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import Bunch, Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import AnyArray, FloatArray, RandomLike
from nilearn_smfpca.core.components import Scored
from nilearn_smfpca.core.imputation import impute_points, impute_vertices, reconstruct
from nilearn_smfpca.exceptions import OutlierWarning
from nilearn_smfpca.fem.rows import spread
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.global_mean import GLOBAL_MEAN
from nilearn_smfpca.fitting.masker import FittedMasker
from nilearn_smfpca.fitting.outliers import shares_of
from nilearn_smfpca.fitting.params import Params
from nilearn_smfpca.fitting.steps import fit_maps
from nilearn_smfpca.inputs.cohort import Cohort, CohortLike, as_matrix, read_cohort
from nilearn_smfpca.inputs.geometry import MeshLike
from nilearn_smfpca.inputs.masks import MaskLike, unwrap_masker
from nilearn_smfpca.inputs.points import PointsLike, project
from nilearn_smfpca.inputs.volumes import Validity
from nilearn_smfpca.runtime.threads import count_threads, threads

if TYPE_CHECKING:
    from nilearn_smfpca.analysis.bootstrap import BootstrapResult
    from nilearn_smfpca.analysis.maps import MapAssociations

# These change no result, so they follow the estimator. All others stay as they were in the fit.
_LIVE = ("max_distance", "max_memory", "n_jobs", "verbose")
_FORMAT_1 = "This model was saved in format 1, which records too little for {}. Fit it again; {}."


class SMFPCA(TransformerMixin, BaseEstimator):
    """Smooth principal components of maps on a surface (Lila, Aston and Sangalli, 2016).

    Each component f and its scores u minimise the squared error of ``X - u f'`` plus
    ``alpha * u'u`` times the integral of the squared Laplacian of f over the surface.

    A fitted model keeps the parameters that it was fitted with. ``set_params`` takes effect at the
    next ``fit``, except for ``max_distance``, ``max_memory``, ``n_jobs`` and ``verbose``.

    Parameters
    ----------
    n_components : int, float or "auto", default=3
        A count, the fraction of adjusted variance to reach, or as many as replicate between
        halves of the subjects.
    mesh : PolyMesh, SurfaceMesh, (coordinates, faces), path, pair of those, or name, default=None
        The geometry of the penalty; by default the mask's or the images' own. A pair is
        ``(left, right)`` or a dict with those keys. The names are "fsaverage3" to "fsaverage7",
        for nilearn's pial surfaces, and "fsLR32k", for TemplateFlow's midthickness.
    mask : SurfaceMasker, SurfaceImage, array of bool or file, default=None
        The vertices to use. With array input it says which vertices the columns are. With
        image input a masker's smoothing and standardizing apply, the latter with the
        training subjects' statistics. Vertices that are constant over the samples are cut
        out. So are those that are NaN in all, unless a mask includes them: then they are
        interpolated.
    locations : array of shape (n_points, 3), default=None
        The points that the columns of X belong to, if they are not vertices. A dict or a
        PolyMesh keeps each hemisphere's points on that hemisphere.
    adjust : str or list of str, default=None
        Columns of the cohort table to regress out of the maps, such as the site. Their effects
        are learnt in ``fit`` and removed in ``transform`` too. Text and categories are labels.
        A term such as "age:age" or "age:sex" adjusts for the product and for its factors.
    adjust_scale : str, default=None
        One column of labels, such as the site, whose levels are also brought to a common variance,
        that of the typical level. It implies ``adjust`` for that column.
    adjust_global : bool, default=False
        Also regress out each subject's area-weighted mean, as if it were a column in ``adjust``.
    handle_unknown : {"error", "ignore"}, default="error"
        What to do about a level of those columns that ``fit`` did not see. "ignore" scores it as
        the average level, so that whole sites can be held out in cross-validation.
    missing_values : float, default=np.nan
        A code, such as 0, that also means not observed.
    outliers : {"warn", "exclude", "ignore"}, default="warn"
        What to do about :doc:`outliers </cohorts>`: name them in a warning, also
        leave them out of the fit (they are still scored), or only flag them in ``subjects_``.
    alpha : float or list of float, default=None
        The paper's lambda, for all components or for each. 0 is plain PCA.
    fwhm : float or list of float, default=None
        The same choice as a kernel width in mesh units. Not together with ``alpha``.
    selection : {"kfold", "gcv"}, default="kfold"
        How each component's smoothing is chosen if neither ``alpha`` nor ``fwhm`` is given.
    alphas : array of float, default=None
        The candidates. By default a search scaled to the mesh widens until the minimum is
        inside it, or smoothing is negligible or total.
    cv : int or splitter, default=5
        The folds. A count gives contiguous folds, or ``GroupKFold`` if ``fit`` gets groups.
    penalty : {"uniform", "adaptive"}, default="uniform"
        "adaptive" is an extension of the paper: it smooths less where a component bends
        sharply, as far as cross-validation over ``cv`` supports that.
    deflation : {"subtract", "project"}, default="subtract"
        Remove each component as the paper does, ``X - u f'``, or by ``X - u u'X``, which
        gives uncorrelated scores if no value is missing.
    shrinkage : {None, "auto"}, default=None
        "auto" helps :doc:`a small cohort </smoothing>` with priors of hemispheric symmetry and
        spatial stationarity. Cross-validation over ``cv`` decides
        how far, and picks one smoothing for all components. Their symmetry is then partly assumed.
    rotation : {None, "varimax"}, default=None
        "varimax" rotates the components and scores within their span, so that each component is
        large in few places. ``alpha_``, ``fwhm_`` and the count describe them before the rotation.
    tol : float, default=1e-9
        Stop when an iteration changes a component by less than this, in relative terms.
    max_iter : int, default=500
        Iterations allowed for each component.
    max_distance : float, default=None
        How far off the surface a point may lie, in mesh units. By default 1.5 mean edge
        lengths or 2% of the square root of the area, whichever is more.
    max_memory : float, default=None
        Gigabytes that the fit may use besides X; by default about 5, or more if it must,
        within what is available. With less, fewer factorisations are held, and a job that cannot
        fit is refused.
    n_jobs : int, default=None
        Threads. None takes as many as BLAS may use (at most 8), and -1 one per core. The
        results do not depend on it.
    random_state : int, RandomState or None, default=0
        Seeds the solver's start. The results depend on it only within ``tol``, and the count of
        "auto" not at all.
    verbose : int, default=0
        If positive, print progress.

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
        Of unit L2 norm on the surface, with the largest entry positive. The features are
        the array's columns, the mask's vertices for images, or the mesh's vertices for
        off-vertex data. Vertices that were cut out hold 0.
    mean_ : array of shape (n_features,)
        The mean map. A smooth estimate stands in for values that were not observed.
    scores_ : array of shape (n_samples, n_components)
        The scores of the training samples, excluded ones too.
    subjects_ : DataFrame
        By id or position: the scores; ``residual``, the root mean square that the components
        leave; ``influence``, the largest share of a component's squared scores; ``flagged``,
        ``reason`` and ``excluded``; and ``global_mean``, the area-weighted mean of the map.
    alpha_, fwhm_, n_iter_ : arrays of shape (n_components,)
        Each component's smoothing, the same as a width, and its number of iterations.
    explained_variance_, explained_variance_ratio_ : arrays of shape (n_components,)
        The variance that each component adds to the earlier ones, and its share of the
        centred data's total in the L2 norm.
    reproducibility_ : array of shape (n_tried,)
        With "auto": entry ``k - 1`` is the smallest principal cosine between the first k
        components of two halves. The largest k that reaches 0.7 is kept, and a warning
        says if that count is uncertain.
    rotation_ : array of shape (n_components, n_components) or None
        The orthogonal matrix that rotated the scores, each divided by its SD.
    shrinkage_ : Bunch or None
        The weights of the ``mirror`` image and of the ``stationary`` covariance, where the
        subjects' own has the weight 1. If both are 0, the fit is the paper's.
    selection_curves_ : list of Bunch
        For each component the ``alphas`` tried, their ``fwhm`` and the ``criterion``.
        Empty if the smoothing was fixed.
    components_img_, mean_img_ : SurfaceImage
        ``components_``, with one column per component, and ``mean_`` as images.
    mask_img_ : SurfaceImage
        The vertices that were fitted.
    local_fwhm_img_ : SurfaceImage
        Each component's FWHM at each vertex, which varies only under the adaptive penalty.
    masker_ : SurfaceMasker
        A fitted masker between images and features.
    maps_masker_ : SurfaceMapsMasker
        A fitted masker of the components. Its ``transform`` is nilearn's least squares, which
        neither centres nor adjusts the maps; :meth:`transform` gives the model's own scores.
    n_components_, n_features_in_ : int
        The number of components found, and of columns in an array to transform.

    See Also
    --------
    RSFCMapper : Make seed connectivity maps from time series.
    associate_maps : Test where the maps relate to a variable.
    nilearn.decomposition.CanICA : Spatial ICA of volumes or surfaces.
    sklearn.decomposition.PCA : Principal components without smoothing.

    References
    ----------
    Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis over
    two-dimensional manifolds with an application to neuroimaging. The Annals of Applied
    Statistics, 10(4), 1854-1879.

    Kaiser, H. F. (1958). The varimax criterion for analytic rotation in factor analysis.
    Psychometrika, 23(3), 187-200.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets
    >>> data = datasets.make_sphere(random_state=0)
    >>> model = SMFPCA(2, mesh=data.mesh).fit(data.X)
    >>> model.explained_variance_ratio_.round(1)
    array([0.8, 0.2])
    >>> model.transform(data.X[:5]).shape
    (5, 2)
    """

    # With metadata routing, groups arrive without a call to set_fit_request.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        n_components: int | float | str = 3,
        *,
        mesh: MeshLike | None = None,
        mask: MaskLike | None = None,
        locations: PointsLike | None = None,
        adjust: str | Sequence[str] | None = None,
        adjust_scale: str | None = None,
        adjust_global: bool = False,
        handle_unknown: str = "error",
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
        rotation: str | None = None,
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
        self.adjust_global = adjust_global
        self.handle_unknown = handle_unknown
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
        self.rotation = rotation
        self.tol = tol
        self.max_iter = max_iter
        self.max_distance = max_distance
        self.max_memory = max_memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(
        self, X: CohortLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> SMFPCA:
        """Find the components.

        Parameters
        ----------
        X : cohort table, sequence of maps or PointSamples, 2-D image, or array
            A table as from :func:`load_cohort`; one map per
            subject, as a ``SurfaceImage``, a file or a ``{"left": ..., "right":
            ...}`` pair; all subjects in one image or file; or an array of samples by
            features, left hemisphere first. NaN means not observed.
        y : array, default=None
            Only passed on to the ``cv`` splitter.
        groups : array of shape (n_samples,) or column name, default=None
            Labels, such as families, that must stay within one fold or half. By default a
            ``participant_id`` column whose values repeat. The model remembers them for its tests.

        Returns
        -------
        self : SMFPCA
            The fitted estimator.

        See Also
        --------
        fit_transform : Fit, and transform the same subjects.
        load_cohort : Read a table of subjects and find their maps.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.components_.shape
        (2, 488)
        """
        self.__dict__.pop("feature_names_in_", None)
        fit = fit_maps(
            X, Params(**self.get_params(deep=False)), partial(_checked, self, True), y, groups
        )
        for note in fit.warnings:
            warn(note)
        return adopt(self, fit)

    def fit_transform(
        self, X: CohortLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> FloatArray:
        """Find the components, and return the scores of the same subjects.

        Parameters
        ----------
        X : cohort table, sequence of maps, or array
            The subjects, as for :meth:`fit`.
        y : array, default=None
            Only passed on to the ``cv`` splitter.
        groups : array of shape (n_samples,) or column name, default=None
            Labels, such as families, as for :meth:`fit`.

        Returns
        -------
        scores : array of shape (n_samples, n_components)
            The score of each subject on each component.

        See Also
        --------
        fit : Fit the model.
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> SMFPCA(2, mesh=data.mesh).fit_transform(data.X).shape
        (50, 2)
        """
        return self.fit(X, y, groups).scores_.copy()

    def transform(self, X: CohortLike) -> FloatArray:
        """Score subjects on the components.

        Each subject is scored from its own observed values alone, after the masking and the
        adjustment that were learnt in :meth:`fit`. So its scores do not depend on the others in X.

        Parameters
        ----------
        X : cohort table, sequence of maps, or array
            The subjects, in any form that :meth:`fit` accepts, on the model's mesh.
            If the model adjusts for covariates, X must be a cohort table that has them.

        Returns
        -------
        scores : array of shape (n_samples, n_components)
            The score of each subject on each component.

        See Also
        --------
        inverse_transform : Rebuild maps from their scores.
        adapt_model : Learn new sites.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.transform(data.X[:5]).shape
        (5, 2)
        """
        return self._score(X, with_error=False).scores

    def score(
        self, X: CohortLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the negative mean squared error of reconstruction, over the observed values.

        Parameters
        ----------
        X : cohort table, sequence of maps, or array
            The subjects, in any form that :meth:`fit` accepts, on the model's mesh.
        y : None
            Ignored.
        sample_weight : array of shape (n_samples,), default=None
            The weight of each subject.

        Returns
        -------
        score : float
            Higher is better. It always rises with the number of components.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> round(model.score(data.X), 2)
        -0.01
        """
        _, errors, counts = self._score(X, with_error=True)
        weights = (
            np.ones(len(errors)) if sample_weight is None else np.asarray(sample_weight, float)
        )
        return -float(weights @ errors / (weights @ counts))

    def inverse_transform(self, X: ArrayLike) -> FloatArray:
        """Rebuild maps from their scores.

        Parameters
        ----------
        X : array of shape (n_samples, n_components)
            Scores, as from :meth:`transform`.

        Returns
        -------
        maps : array of shape (n_samples, n_features)
            The mean plus the weighted components, without missing values.

        See Also
        --------
        inverse_transform_img : Rebuild maps as an image.
        reconstruct : Estimate the noise-free maps.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.inverse_transform(model.scores_).shape
        (50, 488)
        """
        check_is_fitted(self)
        scores = check_array(np.atleast_2d(X))
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"The scores have {scores.shape[1]} columns but the model has "
                f"{self.n_components_} components."
            )
        return self.mean_ + scores @ self.components_

    def reconstruct(self, X: CohortLike) -> FloatArray:
        """Estimate the noise-free maps within the model.

        Unlike ``inverse_transform(transform(X))`` this takes the sampling noise out of the mean,
        shrinks the scores only as far as the noise warrants, and keeps the effects of ``adjust``
        and ``adjust_scale``. Like :meth:`impute`, it answers in the unit of X.

        Parameters
        ----------
        X : cohort table, sequence of maps, or array
            The subjects, in any form that :meth:`fit` accepts, on the model's mesh.

        Returns
        -------
        maps : array of shape (n_samples, n_features)
            The estimates.

        See Also
        --------
        inverse_transform : Rebuild maps from their scores.
        impute : Fill missing values.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> bool((model.reconstruct(data.X) - data.signals).std() < 0.05)
        True
        """
        return self._estimate(
            cohort_of(self, X), partial(reconstruct, n_fitted=fit_of(self).included.sum())
        )

    def impute(self, X: CohortLike) -> FloatArray:
        """Fill the missing values, and keep the observed ones.

        Each subject's own residual is interpolated into its missing regions. For points off the
        vertices the result is an estimate of the subject's whole map. Vertices that were cut out
        take ``mean_``.

        Parameters
        ----------
        X : cohort table, sequence of maps, or array
            The subjects, in any form that :meth:`fit` accepts, on the model's mesh.

        Returns
        -------
        maps : array of shape (n_samples, n_features)
            The maps, without missing values.

        See Also
        --------
        reconstruct : Estimate the noise-free maps.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> data.X[0, :10] = float("nan")
        >>> bool(abs(model.impute(data.X) - data.signals).max() < 1)
        True
        """
        cohort, fit = cohort_of(self, X), fit_of(self)
        on_vertices = cohort.points is None and fit.noise and fit.noise.mixtures is not None
        maps = self._estimate(cohort, impute_vertices if on_vertices else impute_points)
        if cohort.points is None:
            observed = np.asarray(cohort.values)[:, fit.preprocessor.features[cohort.vertices]]
            np.copyto(maps, observed, where=~np.isnan(observed))
        return maps

    def inverse_transform_img(self, X: ArrayLike) -> SurfaceImage:
        """Rebuild maps from their scores, as an image in the data's unit.

        Parameters
        ----------
        X : array of shape (n_samples, n_components)
            Scores, as from :meth:`transform`.

        Returns
        -------
        img : SurfaceImage
            With one column per subject.

        See Also
        --------
        inverse_transform : Rebuild maps from their scores.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.inverse_transform_img(model.scores_).shape
        (488, 50)
        """
        maps, preprocessor = self.inverse_transform(X), fit_of(self).preprocessor
        if preprocessor.masker:
            maps = preprocessor.masker.inverse_transform(maps, preprocessor.features)
        return self._image(maps[0] if np.ndim(X) == 1 else maps)

    def evaluate(self, points: PointsLike) -> FloatArray:
        """Evaluate the components between the vertices.

        Parameters
        ----------
        points : array of shape (n_points, 3)
            Coordinates on or near the surface. A dict keeps each on its hemisphere.

        Returns
        -------
        values : array of shape (n_components, n_points)
            The values at the nearest points of the surface.

        See Also
        --------
        PointSamples : A subject's values at its own points.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.evaluate([[0, 0, 1]]).shape
        (2, 1)
        """
        fit = fit_of(self)
        basis = project(points, fit.geometry, self.max_distance, "points")
        return (basis[:, fit.used] @ fit.components.functions.T).T

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """Name the columns of the scores.

        Parameters
        ----------
        input_features : array of str, default=None
            Ignored.

        Returns
        -------
        names : array of str
            ``smfpca0`` for PC1, ``smfpca1`` for PC2, and so on.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> model.get_feature_names_out().tolist()
        ['smfpca0', 'smfpca1']
        """
        check_is_fitted(self)
        prefix = type(self).__name__.lower()
        return np.array([f"{prefix}{index}" for index in range(self.n_components_)], dtype=object)

    def generate_report(
        self,
        title: str | None = None,
        *,
        cohort: pd.DataFrame | None = None,
        covariate: ArrayLike | None = None,
        bootstrap: BootstrapResult | None = None,
        associations: pd.DataFrame | None = None,
        regions: pd.DataFrame | None = None,
        reliability: pd.DataFrame | None = None,
        unit: str | None = None,
        methods: str | None = None,
        map_associations: MapAssociations | None = None,
    ) -> HTMLReport:
        """Make one self-contained page: a summary, the evidence, and a methods paragraph.

        Parameters
        ----------
        title : str, default=None
            The page's heading.
        cohort : DataFrame, default=None
            The table of ``associations``, to plot the scores against what they relate to.
        covariate : array or Series of shape (n_samples,), default=None
            Colours the training subjects' scores.
        bootstrap, associations, regions, reliability : default=None
            The results of :func:`bootstrap_components`, :func:`associate_scores`,
            :func:`region_table` and :func:`score_reliability` for this model.
        unit : str, default=None
            The data's unit, such as "mm".
        methods : str, default=None
            Sentences on how the maps were made, with which the methods paragraph begins.
        map_associations : object, default=None
            The result of :func:`associate_maps`. With ``regions``, its findings are named by them.

        Returns
        -------
        report : :class:`nilearn.reporting.HTMLReport`
            It shows in notebooks, and has ``save_as_html`` and ``open_in_browser``.

        See Also
        --------
        associate_scores : Test which components relate to a variable.
        associate_maps : Test where the maps relate to a variable.
        bootstrap_components : Estimate the sampling error of the components.

        Examples
        --------
        >>> from nilearn_smfpca import SMFPCA, datasets
        >>> data = datasets.make_sphere()
        >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
        >>> "PC2" in model.generate_report().get_standalone()
        True
        """
        from nilearn_smfpca.reporting import report_of_fit  # these build on this module
        from nilearn_smfpca.reporting.study import Study

        results = bootstrap, associations, regions, reliability, unit, methods, map_associations
        return report_of_fit(Study(self, cohort, covariate, *results), title)

    @property
    def subjects_(self) -> pd.DataFrame:
        """A table of the training subjects: their scores, and whether they are outliers."""
        if (fit := fit_of(self)).noise is None:
            raise NotFittedError(_FORMAT_1.format("subjects_", "scores_ has their scores"))
        names = [f"smfpca{index}" for index in range(fit.count)]
        return pd.DataFrame(fit.scores, fit.subjects.index, names, copy=True).assign(
            residual=fit.components.residuals,
            influence=shares_of(fit.scores, fit.included).max(axis=1),
            flagged=list(map(bool, fit.subjects.rule)),
            reason=list(fit.subjects.reason),
            excluded=~fit.included,
            global_mean=fit.subjects.get(GLOBAL_MEAN, np.nan),
        )

    @property
    def reproducibility_(self) -> FloatArray:
        """How well the first k components replicate between halves, for each k that was tried."""
        if (cosines := fit_of(self).components.reproducibility) is None:
            raise NotFittedError("reproducibility_ needs a fit with n_components='auto'.")
        return cosines

    @property
    def components_img_(self) -> SurfaceImage:
        """The components, as an image with one column each."""
        return self._image(self.components_)

    @property
    def mean_img_(self) -> SurfaceImage:
        """The mean map, as an image."""
        return self._image(self.mean_)

    @property
    def mask_img_(self) -> SurfaceImage:
        """The vertices that were really used, as a boolean image."""
        return fit_of(self).geometry.image(fit_of(self).used)

    @property
    def local_fwhm_img_(self) -> SurfaceImage:
        """The smoothing's width at each vertex, one column per component; 0 where cut out."""
        return fit_of(self).image(fit_of(self).components.local_fwhm)

    @property
    def masker_(self) -> SurfaceMasker:
        """A fitted masker between images and features, with the training subjects' statistics."""
        fit = fit_of(self)
        settings, mask = fit.preprocessor.masker, fit.geometry.image(fit.preprocessor.features)
        if not settings or (settings.scale is None and not settings.smoothing_fwhm):
            return SurfaceMasker(mask, standardize=None, reports=False).fit()
        standardize = getattr(unwrap_masker(fit.params.mask), "standardize", None)
        masker = FittedMasker(mask, settings.smoothing_fwhm, standardize, reports=False)
        masker.settings_, masker.missing_values_ = settings, fit.params.missing_values
        return masker.fit()

    @property
    def maps_masker_(self) -> SurfaceMapsMasker:
        """A fitted masker whose maps are the components."""
        return SurfaceMapsMasker(self.components_img_, self.mask_img_, standardize=None).fit()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "components_")

    def _image(self, features: FloatArray) -> SurfaceImage:
        preprocessor = fit_of(self).preprocessor
        return preprocessor.geometry.image(spread(features, preprocessor.features))

    def _estimate(self, cohort: Cohort, method: Callable[..., FloatArray]) -> FloatArray:
        if (fit := fit_of(self)).noise is None:
            way_out = "inverse_transform(transform(X)) works as it is"
            raise NotFittedError(_FORMAT_1.format("reconstruct and impute", way_out))
        dataset = fit.dataset(cohort)
        cohort.refuse_empty(dataset.count_observations())
        with threads(count_threads(self.n_jobs)):
            maps = method(dataset, fit.components.unrotated, fit.noise)
        return fit.preprocessor.inverse_transform(maps, cohort)

    def _score(self, X: CohortLike, with_error: bool) -> Scored:
        cohort, fit = cohort_of(self, X), fit_of(self)
        scored = fit.score(cohort, is_lenient=False, with_error=with_error)
        if fit.params.outliers != "exclude":
            cohort.refuse_empty(scored.counts)
        if empty := [cohort.name(row) for row in np.flatnonzero(scored.counts == 0).tolist()]:
            warn(
                f"These subjects have no observation, and are scored 0: {listed(empty)}.",
                OutlierWarning,
            )
        return scored


def fit_of(model: SMFPCA) -> Fit:
    """Return the record of a fitted model, and refuse anything else."""
    if not isinstance(model, SMFPCA):
        raise TypeError(
            f"model must be a fitted SMFPCA, got {type(model).__name__}. Of a pipeline, pass that "
            "step: pipeline['smfpca']."
        )
    check_is_fitted(model)
    fit, live = vars(model)["_fit"], {name: getattr(model, name) for name in _LIVE}
    return replace(fit, params=fit.params.changed(**live))


def adopt(model: SMFPCA, fit: Fit) -> SMFPCA:
    """Give a model a fit, and the attributes that follow from it."""
    found, preprocessor = copy.deepcopy(fit.components), fit.preprocessor
    points = preprocessor.points
    model.__dict__.update(
        _fit=fit,
        components_=preprocessor.on_features(found.functions),
        mean_=preprocessor.on_features(found.offsets[0]) + preprocessor.constants,
        scores_=found.scores,
        alpha_=found.alphas,
        fwhm_=found.fwhm,
        n_iter_=found.n_iter,
        explained_variance_=found.variances,
        explained_variance_ratio_=found.ratios,
        selection_curves_=[Bunch(**curve) for curve in found.curves],
        shrinkage_=found.shrinkage and Bunch(**found.shrinkage),
        rotation_=found.rotation,
        n_components_=fit.count,
        n_features_in_=len(preprocessor.constants if points is None else points),
    )
    return model


def cohort_of(model: SMFPCA, X: CohortLike) -> Cohort:
    """Read X as ``transform`` does: on the mesh, and with the conventions, of the fit."""
    fit = fit_of(model)
    known, validate = fit.preprocessor, partial(_checked, model, False)
    validity = Validity(known.brain, fit.params.missing_values, known.background)
    cohort = read_cohort(
        X, known.geometry, known.points, validate, validity, True, known.has_image_mesh
    )
    if cohort.kind == "array" and cohort.values.shape[1] != known.features.sum():
        raise ValueError(
            f"The maps have {cohort.values.shape[1]} values, but the model's features are "
            f"{known.features.sum()} vertices."
        )
    if cohort.kind == "array":
        cohort = replace(cohort, vertices=known.features)
    return cohort if known.global_mean is None else known.global_mean.added_to(cohort)


def _checked(model: SMFPCA, reset: bool, X: Any) -> AnyArray:
    """Check a bare array. A masker makes a vector of a single image."""
    X = as_matrix(X, is_one_allowed=not reset and fit_of(model).params.mask is not None)
    return validate_data(model, X, reset=reset, ensure_all_finite=False)
