"""The RSFCMapper transformer."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed, effective_n_jobs
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_memory

from nilearn_smfpca._checks import about, check_choice, check_positive, listed, warn
from nilearn_smfpca._typing import AnyArray, FloatArray, PathLike
from nilearn_smfpca.connectivity import subject
from nilearn_smfpca.connectivity.cleaning import Cleaning
from nilearn_smfpca.connectivity.runs import Run, RunsLike, displacement_of, runs_by_subject
from nilearn_smfpca.connectivity.seeds import Seed, SeedLike, SeedOptions, find_seed
from nilearn_smfpca.connectivity.subject import AMOUNTS, Job, Outcome, Pooled
from nilearn_smfpca.formats.contents import Maps
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.formats.tables import columns_of
from nilearn_smfpca.inputs.atlases import LabelsLike, read_atlas
from nilearn_smfpca.inputs.cohort_table import data_columns
from nilearn_smfpca.inputs.geometry import NO_MESH, MeshLike, as_geometry, side_of_source
from nilearn_smfpca.inputs.images import MapLike, check_same_mesh, first_file, read_maps
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask
from nilearn_smfpca.inputs.subjects import ids_of
from nilearn_smfpca.inputs.volumes import brain_in
from nilearn_smfpca.runtime.progress import progress_bar
from nilearn_smfpca.runtime.threads import threads

# Keeps Fisher's z finite, and the same for all subjects, where a vertex is its own seed.
_MAX_CORRELATION = 1 - 1e-10

Output: TypeAlias = list[SurfaceImage] | FloatArray | pd.DataFrame


class RSFCMapper(TransformerMixin, BaseEstimator):
    """Turn each subject's resting-state time series into a seed connectivity map.

    The map is the Pearson correlation of each vertex with the mean series of the seed's
    valid members, after cleaning. With a filter, censored ends are cut and the gaps
    interpolated; then come detrending, the filter, censoring, and the regression of the
    confounds treated alike. Without one, the trend and the confounds are regressed out on the
    kept frames. A vertex that is constant or not finite there, in any run, is NaN.

    Parameters
    ----------
    seed : mask, label file, int, str, list or (x, y, z), default=None
        A boolean image, array or file; one or more values or names of ``atlas``; a structure
        of the runs' CIFTI files, such as "amygdala_left"; or, with ``radius``, a vertex index
        or a coordinate. None if each :class:`Run` has a ``seed_series``.
    atlas : SurfaceImage, file, pair of files or array, default=None
        A parcellation, or the result of ``fetch_atlas_surf_destrieux``. Of a file with
        several maps the first is used. A CIFTI atlas's regions include their voxels. Of a volume,
        the voxels are used if the runs are volumes too.
    hemi : {"left", "right", "both"}, default=None
        The seed's side; required for a label that is on both. With "left" or "right", a
        vertex index counts within that hemisphere.
    radius : float, default=None
        The geodesic radius around the seed vertex, or the one nearest to the coordinate, in
        mesh units. A coordinate takes the voxels within that radius if the runs are volumes,
        or if it lies in a subcortical structure of CIFTI runs.
    max_distance : float, default=None
        How far a coordinate may lie from that vertex. By default as for :class:`SMFPCA`,
        which is 8 mm on a whole cortex.
    labels : list, dict, DataFrame or path, default=None
        Names for an atlas that has none: a list indexed by value, ``{value: name}``, a
        table with the columns "index" and "name" or "label", or FreeSurfer's colour table.
    mesh : mesh, default=None
        The surface, as for :class:`SMFPCA`. By default that of the images, or else of the
        mask, the atlas or the seed.
    mask : mask, default=None
        Vertices outside it are NaN, and no part of the seed. Of a masker only the mask is used.
    fisher_z : bool, default=True
        Apply Fisher's transform. It is always finite.
    detrend : bool, default=False
        Remove each run's linear trend.
    low_pass, high_pass : float, default=None
        Filter cutoffs in Hz. The paper uses ``high_pass=0.009, low_pass=0.08``.
    t_r : float, default=None
        Repetition time in seconds, for runs that have none of their own.
    output : {"images", "array", "table"}, default="images"
        A list of 1-D images, which carry the mesh on to :class:`SMFPCA`, an array of
        subjects by vertices, or the cohort table with those images as ``map`` in place of ``runs``.
        The table gains ``n_runs``, ``frames_kept``, ``minutes_kept`` and, where the confounds have
        it, ``mean_fd``: the mean framewise displacement, censored frames included. Columns that
        it has under these names stay as they are.
    memory : path or joblib.Memory, default=None
        Where to cache the maps. They are computed again when a file or this package changes.
    n_jobs : int, default=None
        Subjects processed at once, through joblib. Each worker holds one run.
    verbose : int, default=0
        If positive, print a progress bar. A terminal shows one for long work in any case.

    Attributes
    ----------
    seed_img_, mask_img_ : SurfaceImage
        The seed's vertices and the mask's, as boolean images.

    See Also
    --------
    SMFPCA : Find smooth components of maps on a surface.
    runs_from_fmriprep : Find the runs in fMRIPrep's output.

    References
    ----------
    Biswal, B., Yetkin, F. Z., Haughton, V. M. and Hyde, J. S. (1995). Functional connectivity in
    the motor cortex of resting human brain using echo-planar MRI. Magnetic Resonance in Medicine,
    34(4), 537-541.

    Examples
    --------
    >>> from nilearn_smfpca import RSFCMapper, datasets
    >>> cohort = datasets.make_resting_state(n_subjects=2, n_frames=40)
    >>> RSFCMapper(cohort.seed, output="array").fit_transform(cohort.imgs).shape
    (2, 20484)
    """

    def __init__(
        self,
        seed: SeedLike | None = None,
        *,
        atlas: MapLike | None = None,
        hemi: str | None = None,
        radius: float | None = None,
        max_distance: float | None = None,
        labels: LabelsLike | None = None,
        mesh: MeshLike | None = None,
        mask: MaskLike | None = None,
        fisher_z: bool = True,
        detrend: bool = False,
        low_pass: float | None = None,
        high_pass: float | None = None,
        t_r: float | None = None,
        output: str = "images",
        memory: Memory | PathLike | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.seed = seed
        self.atlas = atlas
        self.hemi = hemi
        self.radius = radius
        self.max_distance = max_distance
        self.labels = labels
        self.mesh = mesh
        self.mask = mask
        self.fisher_z = fisher_z
        self.detrend = detrend
        self.low_pass = low_pass
        self.high_pass = high_pass
        self.t_r = t_r
        self.output = output
        self.memory = memory
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: RunsLike | None = None, y: Any = None) -> RSFCMapper:
        """Find the mesh and the seed. Nothing is learnt from the time series.

        Parameters
        ----------
        X : sequence, default=None
            The subjects, as for :meth:`transform`. Only needed if they alone carry the mesh.
        y : None
            Ignored.

        Returns
        -------
        self : RSFCMapper
            The fitted transformer.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
        >>> mapper.seed_img_.shape
        (20484,)
        """
        self._check_parameters()
        name, runs = ("", []) if X is None else runs_by_subject(X)[0]
        first = runs[0].img if runs else None
        mask = read_mask(self.mask)
        carriers = [
            getattr(each, "mesh", None) for each in (self, first, mask, self.atlas, self.seed)
        ]
        source = next((each for each in carriers if each is not None), None)
        if source is None:
            raise ValueError(NO_MESH)
        geometry = as_geometry(source)
        if isinstance(first, SurfaceImage) or not geometry.hemispheres.is_sided:
            stated = [side for side in _sides(first) if side in HEMISPHERES]
            geometry = geometry.narrowed_to(
                stated or [each for each in HEMISPHERES if each == self.hemi]
            )

        self._geometry, self._inside = geometry, mask_on(mask, geometry)
        self._brain, self._columns = brain_in(mask), None
        if X is not None:
            with about(name):
                has_motion = self.output == "table" and displacement_of(runs[0]) is not None
            self._columns = _table_columns(X, has_motion)
        seed = self._find_seeds({None: self.seed})[None]
        if seed is not None and seed.sphere is not None and first is not None:
            with about(name):
                has_voxels = not isinstance(first, Mapping) and ".gii" not in first_file(first)
                seed = seed.placed_in(read_maps(first) if has_voxels else Maps({}))
        self._seed = seed
        self._mesh_from_images = self.mesh is None and isinstance(first, SurfaceImage)
        return self

    def transform(self, X: RunsLike) -> Output:
        """Compute one map per subject.

        Parameters
        ----------
        X : cohort table or sequence
            One element, or one cell of ``runs``, per subject:
            a time-series image, its file, a ``{"left": path,
            "right": path}`` pair, a :class:`Run`, or a list of runs. Runs are cleaned and
            standardized alone, then concatenated.

        Returns
        -------
        maps : list of SurfaceImage, array of shape (n_subjects, n_vertices), or DataFrame
            As ``output`` says.

        See Also
        --------
        transform_halves : Make a map from each half of a scan.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
        >>> len(mapper.transform(rest.imgs))
        2
        """
        check_is_fitted(self)
        return self._output(X, [each.whole for each in self._outcomes(X, {None: self._seed})])

    def transform_halves(self, X: RunsLike) -> tuple[Output, Output]:
        """Compute two maps per subject, for :func:`score_reliability`. Each run is read once.

        The halves are whole runs if that gives each 40 to 60% of the kept frames. Otherwise the
        run at the middle frame is cut there, and each part is cleaned on its own.

        Parameters
        ----------
        X : cohort table or sequence
            The subjects, as for :meth:`transform`, with their runs in the order of time.

        Returns
        -------
        first, second : as from :meth:`transform`
            The maps of the earlier and of the later half of each subject's data.

        See Also
        --------
        score_reliability : Measure the test-retest reliability of the scores.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
        >>> first, second = mapper.transform_halves(rest.imgs)
        >>> len(first)
        2
        """
        check_is_fitted(self)
        outcomes = self._outcomes(X, {None: self._seed}, wants_halves=True)
        if reasons := [each.why_no_halves for each in outcomes if not each.halves]:
            raise ValueError(listed(reasons, "\n"))
        first, second = (self._output(X, [each.halves[i] for each in outcomes]) for i in (0, 1))
        return first, second

    def transform_seeds(self, X: RunsLike, seeds: Mapping[Any, SeedLike | None]) -> dict[Any, Any]:
        """Compute the maps of several seeds, reading and cleaning each run once.

        Parameters
        ----------
        X : sequence
            The subjects, as for :meth:`transform`.
        seeds : dict
            ``{name: seed}``. A seed is read with the mapper's ``atlas``, ``hemi`` and
            ``radius``, unless it brings its own, as in ``{"seed": 30, "hemi": "right"}``.
            None stands for each run's ``seed_series``.

        Returns
        -------
        maps : dict
            For each name, what :meth:`transform` would return for that seed.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
        >>> list(mapper.transform_seeds(rest.imgs, {"precuneus": rest.seed}))
        ['precuneus']
        """
        check_is_fitted(self)
        if not isinstance(seeds, Mapping) or not seeds:
            raise ValueError(f"seeds must be a dict of {{name: seed}}, not empty; got {seeds!r}.")
        wholes = [each.whole for each in self._outcomes(X, self._find_seeds(seeds))]
        return {name: self._output(X, wholes, index) for index, name in enumerate(seeds)}

    def fit_transform(self, X: RunsLike, y: Any = None) -> Output:
        """Fit, and compute one map per subject.

        Parameters
        ----------
        X : sequence or iterator
            The subjects, as for :meth:`transform`.
        y : None
            Ignored.

        Returns
        -------
        maps : list of SurfaceImage, array or DataFrame
            What :meth:`transform` returns.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> len(RSFCMapper(rest.seed).fit_transform(rest.imgs))
        2
        """
        subjects = list(X) if isinstance(X, Iterator) else X
        return self.fit(subjects).transform(subjects)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """Name the output's columns.

        Parameters
        ----------
        input_features : array of str, default=None
            Ignored.

        Returns
        -------
        names : array of str
            One for the images, one per vertex, or the table's columns, according to ``output``.

        See Also
        --------
        transform : Apply a fitted estimator.

        Examples
        --------
        >>> from nilearn_smfpca import RSFCMapper, datasets
        >>> rest = datasets.make_resting_state(n_subjects=2, n_frames=60)
        >>> mapper = RSFCMapper(rest.seed).fit(rest.imgs)
        >>> mapper.get_feature_names_out().tolist()
        ['seed_map']
        """
        check_is_fitted(self)
        if self.output == "images":
            return np.array(["seed_map"], dtype=object)
        if self.output == "table":
            if self._columns is None:
                raise ValueError("The columns are unknown, since fit was given no cohort table.")
            return np.array(self._columns, dtype=object)
        parts = self._geometry.parts.items()
        return np.array([f"{s}{i}" for s, m in parts for i in range(m.n_vertices)], dtype=object)

    @property
    def seed_img_(self) -> SurfaceImage:
        """The seed's vertices, as a boolean image."""
        check_is_fitted(self)
        vertices = np.zeros_like(self._inside) if self._seed is None else self._seed.vertices
        return self._geometry.image(vertices)

    @property
    def mask_img_(self) -> SurfaceImage:
        """The mask's vertices, as a boolean image."""
        check_is_fitted(self)
        return self._geometry.image(self._inside)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_seed")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        return tags

    def _check_parameters(self) -> None:
        check_choice(self.hemi, "hemi", (None, *HEMISPHERES, "both"))
        check_choice(self.output, "output", ("images", "array", "table"))
        for name in ("low_pass", "high_pass", "t_r", "radius", "max_distance"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name, allow_zero=name == "radius")
        if self.low_pass and self.high_pass and self.high_pass >= self.low_pass:
            raise ValueError(
                f"high_pass ({self.high_pass}) must be below low_pass ({self.low_pass}): the band "
                "between them is what is kept. Are they swapped?"
            )
        if self.atlas is not None and self.radius is not None:
            raise ValueError("A seed is a region of atlas or a vertex with a radius, not both.")

    def _find_seeds(self, seeds: Mapping[Any, SeedLike | None]) -> dict[Hashable, Seed | None]:
        atlas = None if self.atlas is None else read_atlas(self.atlas, self.labels)
        common = SeedOptions(atlas, self.hemi, self.radius, self.max_distance)
        found: dict[Hashable, Seed | None] = dict.fromkeys(seeds)
        for name, seed in seeds.items():
            with about(subject.seed_name(name)):
                options = common
                if isinstance(seed, Mapping) and "seed" in seed:
                    seed, options = seed["seed"], common.overridden(seed)
                if seed is not None:
                    found[name] = find_seed(seed, options, self._geometry, self._inside)
        return found

    def _outcomes(
        self, X: RunsLike, seeds: dict[Hashable, Seed | None], wants_halves: bool = False
    ) -> list[Outcome]:
        """Process each subject, and raise all their warnings as one."""
        cleaning = Cleaning(bool(self.detrend), self.low_pass, self.high_pass)
        job, memory = Job(self._geometry, seeds, cleaning, wants_halves, self._brain), self.memory
        is_path = isinstance(memory, os.PathLike)
        memory = Memory(memory, verbose=0) if is_path else check_memory(memory)
        compute = memory.cache(subject.seed_maps, ignore=["name"])
        tasks = []
        for name, runs in runs_by_subject(X, self._geometry):
            with about(name):
                tasks.append(
                    delayed(subject.process)(compute, job, list(map(self._prepare, runs)), name)
                )

        outcomes, notes = [], []
        # Several threads that each ran BLAS on all cores would slow each other down.
        serial_blas = threads(1) if effective_n_jobs(self.n_jobs) > 1 else nullcontext()
        with serial_blas, progress_bar("[RSFCMapper] subject", len(tasks), self.verbose) as bar:
            for outcome, warned in _as_they_finish(tasks, self.n_jobs):
                outcomes.append(outcome)
                notes += warned
                bar.update()
        if notes:
            warn(listed(notes, "\n"))
        return outcomes

    def _finished(self, correlations: ArrayLike) -> FloatArray:
        """Apply the mask and Fisher's transform, in a copy."""
        maps = np.array(correlations)
        maps[..., ~self._inside] = np.nan
        if self.fisher_z:
            np.arctanh(np.clip(maps, -_MAX_CORRELATION, _MAX_CORRELATION, out=maps), out=maps)
        return maps

    def _output(self, X: Any, subjects: list[Pooled], seed: int = 0) -> Output:
        """Give the subjects' maps the form that ``output`` asks for."""
        maps = self._finished([each.values[seed] for each in subjects])
        if self.output == "array":
            return maps
        mesh = self._geometry.polymesh()
        images = [SurfaceImage(mesh, self._geometry.split(row)) for row in maps]
        if self.output == "images":
            return images
        cells = pd.Series(images, ids_of(X), dtype=object)
        table = X.assign(map=cells) if data_columns(X) else cells.to_frame("map")
        known = pd.DataFrame([each.amounts for each in subjects], table.index)
        table = table.assign(**{name: known[name] for name in known if name not in table})
        has_motion = known["mean_fd"].notna().any() or "mean_fd" in (self._columns or ())
        table = table[_table_columns(X, has_motion)]
        # set_output gives the columns the names that fit saw, whatever their order.
        if self._columns and len(self._columns) == table.shape[1]:
            return columns_of(table, self._columns, "The table in fit")
        return table

    def _prepare(self, run: Run) -> Run:
        """Check an image's mesh and drop it, so that it is neither hashed nor sent to workers."""
        img = run.img
        if isinstance(img, SurfaceImage):
            img = read_maps(img)
            if self._mesh_from_images:
                check_same_mesh(img, self._geometry, with_coordinates=True)
            img = replace(img, mesh=None)
        return replace(run, img=img, t_r=self.t_r if run.t_r is None else run.t_r)


def measure(
    mapper: RSFCMapper, X: RunsLike, wants_halves: bool
) -> tuple[SurfaceImage, SurfaceImage | None, Outcome]:
    """Return one subject's map, an image of its halves, and the rest, all from one reading."""
    (outcome,) = mapper._outcomes(X, {None: mapper._seed}, wants_halves)
    whole, halves = mapper._geometry.image(mapper._finished(outcome.whole.values[0])), None
    if outcome.halves:
        halves = mapper._geometry.image(mapper._finished([h.values[0] for h in outcome.halves]))
    return whole, halves, outcome


def _table_columns(X: Any, has_motion: bool) -> list[str]:
    """Name a cohort table's columns: ``map`` in the place of its time series, then the amounts."""
    data = data_columns(X)
    own = ["map"]
    if data:
        own = ["map" if name in data else name for name in X]
    amounts = [name for name in AMOUNTS if has_motion or name != "mean_fd"]
    return list(dict.fromkeys([*own, *amounts]))


def _as_they_finish(tasks: list[Any], n_jobs: int | None) -> Iterable[Any]:
    try:
        parallel = Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # some of joblib's backends can only return all results at once
        parallel = Parallel(n_jobs, prefer="threads")
    return parallel(tasks)


def _sides(source: Any) -> list[str]:
    """Tell the hemispheres of a time series without reading it."""
    if isinstance(source, SurfaceImage):
        return list(read_maps(source).parts)
    return sorted(source) if isinstance(source, Mapping) else [side_of_source(source)]
