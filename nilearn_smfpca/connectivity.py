"""The RSFCMapper transformer."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed, effective_n_jobs
from nilearn.surface import SurfaceImage
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, check_memory

from nilearn_smfpca._checks import check_choice, check_positive
from nilearn_smfpca._correlation import Cleaning
from nilearn_smfpca._seed_map import Job, process, seed_map
from nilearn_smfpca._seeds import read_atlas, seed_from_atlas, seed_from_mask, seed_from_vertex
from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.core.threads import threads
from nilearn_smfpca.io.geometry import NO_MESH, as_geometry
from nilearn_smfpca.io.images import IMAGE_TYPES, read_maps
from nilearn_smfpca.io.maps import SIDES, side_of_name
from nilearn_smfpca.io.masks import mask_on, read_mask
from nilearn_smfpca.io.runs import Run
from nilearn_smfpca.io.subjects import about, as_subjects, check_same_mesh

# Keeps Fisher's z finite, and the same for all subjects, where a vertex is its own seed.
_MAX_CORRELATION = 1 - 1e-10


class RSFCMapper(TransformerMixin, BaseEstimator):
    """Turn each subject's resting-state time series into a seed connectivity map.

    The map is the Pearson correlation of each vertex with the mean series of the seed's
    valid vertices, after the cleaning of :func:`nilearn.signal.clean`. A vertex that is
    constant or not finite before cleaning, in any run, is NaN.

    Parameters
    ----------
    seed : mask, label file, int, str or list
        A boolean image, array or file; one or more values or names of ``atlas``; or, with
        ``radius``, a vertex index.
    atlas : SurfaceImage, file, pair of files or array, default=None
        A parcellation, or the result of ``fetch_atlas_surf_destrieux``. Of a file with
        several maps the first is used.
    hemi : {"left", "right", "both"}, default=None
        The seed's side; required for a label that is on both. With "left" or "right", a
        vertex index counts within that hemisphere.
    radius : float, default=None
        The geodesic radius around the seed vertex, in mesh units.
    labels : list, dict or DataFrame, default=None
        Names for an atlas that has none: a list indexed by value, ``{value: name}``, or a
        table with the columns "index" and "name".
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
    output : {"images", "array"}, default="images"
        A list of 1-D images, which carry the mesh on to :class:`SMFPCA`, or an array of
        subjects by vertices.
    memory : path or joblib.Memory, default=None
        Where to cache the maps. A file that changes is read again.
    n_jobs : int, default=None
        Subjects processed at once, through joblib. Each worker holds one run.
    verbose : int, default=0
        If positive, print progress.

    Attributes
    ----------
    seed_img_, mask_img_ : SurfaceImage
        The seed's vertices and the mask's, as boolean images.

    Examples
    --------
    >>> from nilearn_smfpca import RSFCMapper, datasets
    >>> cohort = datasets.make_resting_state(n_subjects=2, n_frames=40)
    >>> RSFCMapper(cohort.seed, output="array").fit_transform(cohort.imgs).shape
    (2, 20484)
    """

    def __init__(
        self,
        seed: Any,
        *,
        atlas: Any = None,
        hemi: str | None = None,
        radius: float | None = None,
        labels: Any = None,
        mesh: Any = None,
        mask: Any = None,
        fisher_z: bool = True,
        detrend: bool = False,
        low_pass: float | None = None,
        high_pass: float | None = None,
        t_r: float | None = None,
        output: str = "images",
        memory: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.seed = seed
        self.atlas = atlas
        self.hemi = hemi
        self.radius = radius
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

    def fit(self, X: Any = None, y: Any = None) -> RSFCMapper:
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
        """
        self._check_parameters()
        first = None if X is None else _runs(_subjects(X)[0], 0)[0].img
        mask = read_mask(self.mask)
        carriers = (
            self.mesh,
            *(getattr(each, "mesh", None) for each in (first, mask, self.atlas, self.seed)),
        )
        source = next((each for each in carriers if each is not None), None)
        if source is None:
            raise ValueError(NO_MESH)
        geometry = as_geometry(source)
        if isinstance(first, SurfaceImage) or not geometry.is_sided:
            geometry = geometry.narrowed_to(
                _sides(first) or [each for each in SIDES if each == self.hemi]
            )

        if self.radius is not None:
            seed = seed_from_vertex(self.seed, self.radius, self.hemi, geometry)
        elif self.atlas is not None:
            atlas = read_atlas(self.atlas, self.labels)
            seed = seed_from_atlas(self.seed, atlas, self.hemi, geometry)
        else:
            seed = seed_from_mask(self.seed, self.hemi, geometry)
        inside = mask_on(mask, geometry)
        if not (seed & inside).any():
            cause = (
                "it lies outside the mask, as in the medial wall"
                if seed.any()
                else "it has no vertex"
            )
            raise ValueError(f"The seed is empty: {cause}. Choose another seed.")
        self._geometry, self._seed, self._inside = geometry, seed & inside, inside
        self._mesh_from_images = self.mesh is None and isinstance(first, SurfaceImage)
        return self

    def transform(self, X: Any) -> list[SurfaceImage] | FloatArray:
        """Compute one map per subject.

        Parameters
        ----------
        X : sequence
            One element per subject: a time-series image, its file, a ``{"left": path,
            "right": path}`` pair, a :class:`Run`, or a list of runs. Runs are cleaned and
            standardized alone, then concatenated.

        Returns
        -------
        maps : list of SurfaceImage, or array of shape (n_subjects, n_vertices)
            As ``output`` says.
        """
        check_is_fitted(self)
        subjects = [self._prepare(subject, index) for index, subject in enumerate(_subjects(X))]
        cleaning = Cleaning(bool(self.detrend), self.low_pass, self.high_pass)
        job = Job(self._geometry, self._seed, cleaning)
        memory = self.memory
        memory = (
            Memory(memory, verbose=0) if isinstance(memory, os.PathLike) else check_memory(memory)
        )
        compute = memory.cache(seed_map, ignore=["name"])
        progress = len(subjects) if self.verbose > 0 else 0
        # Several threads that each ran BLAS on all cores would slow each other down.
        with threads(1) if effective_n_jobs(self.n_jobs) > 1 else nullcontext():
            maps = Parallel(self.n_jobs, prefer="threads")(
                delayed(process)(compute, job, runs, index, progress)
                for index, runs in enumerate(subjects)
            )
        for values in maps:
            values[~self._inside] = np.nan
            if self.fisher_z:
                np.arctanh(np.clip(values, -_MAX_CORRELATION, _MAX_CORRELATION), out=values)
        if self.output == "array":
            return np.array(maps)
        mesh = self._geometry.polymesh()
        return [SurfaceImage(mesh, self._geometry.split(values)) for values in maps]

    def fit_transform(self, X: Any, y: Any = None) -> list[SurfaceImage] | FloatArray:
        """Fit, and compute one map per subject. ``X`` may be an iterator."""
        subjects = list(X) if isinstance(X, Iterator) else X
        return self.fit(subjects).transform(subjects)

    def get_feature_names_out(self, input_features: Any = None) -> AnyArray:
        """Name the output's columns: one per vertex, or a single one that holds the images."""
        check_is_fitted(self)
        if self.output == "images":
            return np.array(["seed_map"], dtype=object)
        parts = self._geometry.parts.items()
        return np.array([f"{s}{i}" for s, m in parts for i in range(m.n_vertices)], dtype=object)

    @property
    def seed_img_(self) -> SurfaceImage:
        """The seed's vertices, as a boolean image."""
        check_is_fitted(self)
        return self._geometry.image(self._seed)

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
        check_choice(self.hemi, "hemi", (None, *SIDES, "both"))
        check_choice(self.output, "output", ("images", "array"))
        for name in ("low_pass", "high_pass", "t_r", "radius"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name, allow_zero=name == "radius")
        if self.low_pass and self.high_pass and self.high_pass >= self.low_pass:
            raise ValueError(
                f"high_pass ({self.high_pass}) must be below low_pass ({self.low_pass}): the band "
                "between them is what is kept. Are they swapped?"
            )
        if self.atlas is not None and self.radius is not None:
            raise ValueError("A seed is a region of atlas or a vertex with a radius, not both.")

    def _prepare(self, subject: Any, index: int) -> list[Run]:
        """Check an image's mesh and drop it, so that it is neither hashed nor sent to workers."""
        runs = []
        for run in _runs(subject, index):
            img = run.img
            if isinstance(img, SurfaceImage):
                img = read_maps(img)
                if self._mesh_from_images:
                    with about(f"Subject {index}"):
                        check_same_mesh(img, self._geometry, with_coordinates=True)
                img = replace(img, mesh=None)
            runs.append(replace(run, img=img, t_r=self.t_r if run.t_r is None else run.t_r))
        return runs


def _subjects(X: Any) -> list[Any]:
    subjects = as_subjects(X, (*IMAGE_TYPES, Run))
    if subjects is None and (isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "iuf"):
        raise ValueError("X must have one time series per subject. Put a single one in a list.")
    return subjects or list(X.iloc[:, 0] if isinstance(X, pd.DataFrame) else X)


def _runs(subject: Any, index: int) -> list[Run]:
    is_list = isinstance(subject, list | tuple) or (
        isinstance(subject, np.ndarray) and subject.dtype.kind in "OU"
    )
    runs = [
        run if isinstance(run, Run) else Run(run) for run in (subject if is_list else [subject])
    ]
    if not runs:
        raise ValueError(f"Subject {index} has no run. Remove it from X.")
    return runs


def _sides(source: Any) -> list[str]:
    """Tell the hemispheres of a time series without reading it."""
    if isinstance(source, str | os.PathLike):
        return [side for side in SIDES if side == side_of_name(source)]
    if isinstance(source, SurfaceImage):
        source = source.data.parts
    return sorted(source) if isinstance(source, Mapping) else []
