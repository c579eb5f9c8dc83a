"""The SMFPCA estimator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from nilearn.maskers import SurfaceMasker
from nilearn.reporting import HTMLReport
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.analysis.bootstrap import BootstrapResult
from nilearn_smfpca.analysis.noise import Noise
from nilearn_smfpca.core.components import Scored
from nilearn_smfpca.fitting.base import SMFPCABase, adopt, cohort_of, fit_of
from nilearn_smfpca.fitting.extent import domain_of
from nilearn_smfpca.fitting.layout import Layout
from nilearn_smfpca.fitting.rebuilding import impute, reconstruct
from nilearn_smfpca.fitting.scoring import score_cohort
from nilearn_smfpca.fitting.settings import check_parameters
from nilearn_smfpca.fitting.steps import fit_cohort
from nilearn_smfpca.inputs.cohort import CohortLike
from nilearn_smfpca.inputs.groups import Groups
from nilearn_smfpca.inputs.points import PointsLike, project
from nilearn_smfpca.plotting.report import make_report
from nilearn_smfpca.plotting.study import Study
from nilearn_smfpca.runtime.threads import count_threads, threads


class SMFPCA(SMFPCABase):
    """Smooth principal components of maps on a surface (Lila, Aston and Sangalli, 2016).

    Each component f and its scores u minimise the squared error of ``X - u f'`` plus
    ``alpha * u'u`` times the integral of the squared Laplacian of f over the surface.

    Parameters
    ----------
    n_components : int, float or "auto", default=3
        A count, the fraction of adjusted variance to reach, or as many as replicate between
        halves of the subjects.
    mesh : PolyMesh, SurfaceMesh, (coordinates, faces), path, pair of those, or name, default=None
        The geometry of the penalty; by default the mask's or the images' own. A pair is
        ``(left, right)`` or a dict with those keys. The names are "fsaverage3" to "fsaverage7",
        for nilearn's pial surfaces, and "fsLR32k", for TemplateFlow's midthickness.
    mask : SurfaceMasker, SurfaceImage, boolean array or file, default=None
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
    adjust_scale : str, default=None
        One column of labels, such as the site, whose levels are also brought to a common variance,
        that of the typical level. It implies ``adjust`` for that column.
    missing_values : float, default=np.nan
        A code, such as 0, that also means not observed.
    outliers : {"warn", "exclude", "ignore"}, default="warn"
        What to do about subjects that :doc:`look odd </cohorts>`: name them in a warning, also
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
        "auto" helps :doc:`a small cohort </smoothing>` with what is known of brains: that they vary
        alike on the two sides, and alike from place to place. Cross-validation over ``cv`` decides
        how far, and picks one smoothing for all components. Their symmetry is then partly assumed.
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
        ``reason`` and ``excluded``.
    alpha_, fwhm_, n_iter_ : arrays of shape (n_components,)
        Each component's smoothing, the same as a width, and its number of iterations.
    explained_variance_, explained_variance_ratio_ : arrays of shape (n_components,)
        The variance that each component adds to the earlier ones, and its share of the
        centred data's total in the L2 norm.
    reproducibility_ : array of shape (n_tried,)
        With "auto": entry ``k - 1`` is the smallest principal cosine between the first k
        components of two halves. The largest k that reaches 0.7 is kept, and a warning
        says if that was a near thing.
    shrinkage_ : Bunch or None
        The weights of the ``mirror`` image and of the ``stationary`` covariance, where the
        subjects' own has the weight 1. If both are 0, the fit is the paper's.
    selection_curves_ : list of Bunch
        For each component the ``alphas`` tried, their ``fwhm`` and the ``criterion``.
        Empty if the smoothing was fixed.
    n_components_, n_features_in_ : int
        The number of components found, and of columns in an array to transform.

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
        """
        check_parameters(self)
        self.__dict__.pop("feature_names_in_", None)
        domain = domain_of(self.mesh, self.mask, self.locations)
        cohort = cohort_of(self, X, domain)
        fit, notes = fit_cohort(cohort, domain, self, y, Groups.of(groups, X, len(cohort.ids)))
        for note in notes:
            warn(note)
        return adopt(self, fit)

    def fit_transform(
        self, X: CohortLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> FloatArray:
        """Fit as :meth:`fit` does, and return the (n_samples, n_components) scores."""
        return self.fit(X, y, groups).scores_.copy()

    def transform(self, X: CohortLike) -> FloatArray:
        """Return the (n_samples, n_components) scores, each from its own sample alone."""
        return self._score(X, with_error=False).scores

    def score(
        self, X: CohortLike, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return minus the mean squared error of reconstruction over the observed values."""
        _, errors, counts = self._score(X, with_error=True)
        weights = (
            np.ones(len(errors)) if sample_weight is None else np.asarray(sample_weight, float)
        )
        return -float(weights @ errors / (weights @ counts))

    def inverse_transform(self, X: ArrayLike) -> FloatArray:
        """Rebuild (n_samples, n_features) maps, without holes, from their scores."""
        check_is_fitted(self)
        scores = check_array(np.atleast_2d(X))
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"The scores have {scores.shape[1]} columns but the model has "
                f"{self.n_components_} components."
            )
        return self.mean_ + scores @ self.components_

    def reconstruct(self, X: CohortLike) -> FloatArray:
        """Return the (n_samples, n_features) best estimates of the noise-free maps in the model.

        Unlike ``inverse_transform(transform(X))`` this takes the sampling noise out of the mean,
        shrinks the scores only as far as the noise warrants, and keeps the effects of ``adjust``
        and ``adjust_scale``.
        """
        return self._rebuild(reconstruct, X)

    def impute(self, X: CohortLike) -> FloatArray:
        """Return (n_samples, n_features) maps: the observed values as given, and the holes filled.

        Each subject's own residual is continued into its holes. For points off the vertices the
        result is an estimate of the subject's whole map. Vertices that were cut out take ``mean_``.
        """
        return self._rebuild(impute, X)

    def inverse_transform_img(self, X: ArrayLike) -> SurfaceImage:
        """Rebuild maps from their scores, as an image with one column per sample."""
        maps = self.inverse_transform(X)
        return self._layout.image(maps[0] if np.ndim(X) == 1 else maps)

    def evaluate(self, points: PointsLike) -> FloatArray:
        """Return the (n_components, n_points) values at the nearest points of the surface."""
        layout = self._layout
        basis = project(points, layout.geometry, self.max_distance, "points")
        return (basis[:, layout.used] @ fit_of(self).model.functions.T).T

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """Name the scores ``smfpca0``, ``smfpca1`` and so on, whatever the input's names."""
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

        Returns
        -------
        report : :class:`nilearn.reporting.HTMLReport`
            It shows in notebooks, and has ``save_as_html`` and ``open_in_browser``.
        """
        noise = Noise(halves=reliability)
        study = Study(
            self, cohort, covariate, bootstrap, associations, regions, noise, unit, methods
        )
        return make_report(study, title)

    @property
    def subjects_(self) -> pd.DataFrame:
        """A table of the training subjects: their scores, and whether they look odd."""
        return fit_of(self).subject_table

    @property
    def reproducibility_(self) -> FloatArray:
        """How well the first k components replicate between halves, for each k that was tried."""
        return fit_of(self).checked_reproducibility()

    @property
    def components_img_(self) -> SurfaceImage:
        """The components, as an image with one column each."""
        return self._layout.image(self.components_)

    @property
    def mean_img_(self) -> SurfaceImage:
        """The mean map, as an image."""
        return self._layout.image(self.mean_)

    @property
    def mask_img_(self) -> SurfaceImage:
        """The vertices that were really used, as a boolean image."""
        return self._layout.geometry.image(self._layout.used)

    @property
    def local_fwhm_img_(self) -> SurfaceImage:
        """The smoothing's width at each vertex, one column per component; 0 where cut out."""
        return self._layout.image(fit_of(self).local_fwhm)

    @property
    def masker_(self) -> SurfaceMasker:
        """A fitted masker between images and rows of features."""
        layout = self._layout
        fwhm = layout.preprocessing.smoothing_fwhm if layout.preprocessing else None
        mask_img = layout.geometry.image(layout.features)
        return SurfaceMasker(mask_img, smoothing_fwhm=fwhm, standardize=None, reports=False).fit()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    @property
    def _layout(self) -> Layout:
        return fit_of(self).layout

    def _rebuild(self, method: Callable[..., FloatArray], X: CohortLike) -> FloatArray:
        cohort = cohort_of(self, X)
        with threads(count_threads(self.n_jobs)), cohort.naming_subjects():
            return method(fit_of(self), cohort, self.max_distance)

    def _score(self, X: CohortLike, with_error: bool) -> Scored:
        cohort, fit = cohort_of(self, X), fit_of(self)
        is_lenient = self.outliers == "exclude"
        scored = score_cohort(fit, cohort, self, with_error, allow_empty=is_lenient)
        if empty := [cohort.name(row) for row in np.flatnonzero(scored.counts == 0).tolist()]:
            warn(f"Scored 0, for lack of any observation: {listed(empty)}.")
        return scored
