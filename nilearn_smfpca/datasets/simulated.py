"""Seeded simulations with known truth. Nothing is downloaded."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from nilearn.surface import SurfaceImage
from numpy.typing import ArrayLike
from scipy.sparse.linalg import eigsh
from sklearn.utils import Bunch, check_random_state

from nilearn_smfpca._checks import check_choice, check_positive
from nilearn_smfpca._typing import FloatArray, RandomLike
from nilearn_smfpca.core.dataset import selection
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.fem.shapes import bent_stalk, cube_sphere
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.inputs.geometry import MeshLike, as_geometry, template_file

# Rough positions in the left hemisphere, in mm; they are mirrored for the right.
_PRECUNEUS, _ANGULAR, _FRONTAL = (-5, -58, 36), (-48, -64, 34), (-6, 54, 8)
_TEMPORAL, _INSULA = (-62, -18, -16), (-40, 12, 0)


def make_maps(
    mesh: MeshLike,
    components: str | ArrayLike = "eigenfunctions",
    *,
    n_samples: int = 50,
    score_sd: Sequence[float] = (5, 3, 1),
    noise: float = 0.1,
    noise_fwhm: float | None = None,
    size: float | None = None,
    random_state: RandomLike = 0,
) -> Bunch:
    """Simulate noisy mixtures of a few components on any surface.

    Parameters
    ----------
    mesh : mesh
        The surface, in any form that :class:`~nilearn_smfpca.SMFPCA` accepts.
    components : {"eigenfunctions", "bumps", "parcels"} or array, default="eigenfunctions"
        The 4th, 8th, 12th, ... Laplace-Beltrami eigenfunctions; Gaussian bumps or sharp-edged
        discs at random places far apart; or (n_components, n_vertices) values. Each is
        scaled to unit L2 norm, so on a large surface its values are small.
    n_samples : int, default=50
        The number of maps.
    score_sd : sequence of float, default=(5, 3, 1)
        The standard deviation of each component's scores.
    noise : float, default=0.1
        The standard deviation of the Gaussian noise.
    noise_fwhm : float, default=None
        Smooth the noise to this width, keeping its standard deviation. By default it is white.
    size : float, default=None
        The bumps' standard deviation or the discs' radius, in mesh units. By default 6% or
        12% of the square root of the area.
    random_state : int, RandomState or None, default=0
        The seed.

    Returns
    -------
    data : Bunch
        ``X`` and the noiseless ``signals``, (n_samples, n_vertices); the true ``components``
        and ``scores``; and the ``mesh``, a PolyMesh.

    See Also
    --------
    make_sphere : Simulate maps on a sphere.
    fetch_sudmex_thalamus : Download real maps of the thalamus.

    Examples
    --------
    >>> from nilearn_smfpca import datasets
    >>> datasets.make_maps({"left": "fsaverage5"}, "bumps", n_samples=10, noise=0.01).X.shape
    (10, 10242)
    """
    check_positive(n_samples, "n_samples", whole=True)
    geometry, random = as_geometry(mesh), check_random_state(random_state)
    surface = Surface.of(geometry.joined.without_degenerate_faces())
    if isinstance(components, str):
        check_choice(components, "components", ("eigenfunctions", "bumps", "parcels"))
        components = _patterns(surface, components, len(score_sd), size, random)
    components = np.asarray(components, dtype=float)
    if components.shape != (len(score_sd), geometry.n_vertices):
        raise ValueError(
            f"components must have one row per score_sd and one column per vertex, "
            f"{len(score_sd), geometry.n_vertices}; got {components.shape}."
        )
    components = components / surface.norms(components)[:, None]
    scores = random.standard_normal((n_samples, len(components))) * score_sd
    errors = random.standard_normal((n_samples, geometry.n_vertices))
    if noise_fwhm:
        ones = np.ones(geometry.n_vertices)
        regression = Regression(surface, selection(ones > 0), ones)
        alpha = alpha_for_width(np.array(noise_fwhm), regression.density)
        errors = regression.smoother(float(alpha)).solve(errors)
        errors /= errors.std()
    signals = scores @ components
    X, mesh = signals + noise * errors, geometry.polymesh()
    return Bunch(X=X, signals=signals, components=components, scores=scores, mesh=mesh)


def make_brainstem(components: str | ArrayLike = "eigenfunctions", **options: Any) -> Bunch:
    """Simulate the paper's brainstem study.

    The paper's mesh is not available. This is a closed, bent surface of 4,000 mm² with the
    same number of vertices, 642. The defaults are the paper's settings.

    Parameters
    ----------
    components : str or array, default="eigenfunctions"
        As for :func:`make_maps`.
    **options
        The other arguments of :func:`make_maps`.

    Returns
    -------
    data : Bunch
        As from :func:`make_maps`.

    See Also
    --------
    make_maps : Simulate maps on any surface.

    References
    ----------
    Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis over
    two-dimensional manifolds with an application to neuroimaging. The Annals of Applied
    Statistics, 10(4), 1854-1879.

    Examples
    --------
    >>> from nilearn_smfpca import datasets
    >>> datasets.make_brainstem(random_state=1).X.shape
    (50, 642)
    """
    stalk = bent_stalk(area=4000)
    return make_maps((stalk.coords, stalk.faces), components, **options)


def make_sphere(
    *, mismatch: bool = False, n_samples: int = 50, random_state: RandomLike = 0
) -> Bunch:
    """Simulate the paper's studies on a unit sphere of 488 vertices.

    Parameters
    ----------
    mismatch : bool, default=False
        If false, mix two spherical harmonics with score SDs 4 and 2, under noise of SD 0.1.
        If true, take the first alone and without noise, but shift each subject's copy by 0
        or 0.4 in each spherical coordinate; ``signals`` then holds the unshifted maps.
    n_samples : int, default=50
        The number of maps.
    random_state : int, RandomState or None, default=0
        The seed.

    Returns
    -------
    data : Bunch
        As from :func:`make_maps`.

    See Also
    --------
    make_maps : Simulate maps on any surface.

    References
    ----------
    Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis over
    two-dimensional manifolds with an application to neuroimaging. The Annals of Applied
    Statistics, 10(4), 1854-1879.

    Examples
    --------
    >>> from nilearn_smfpca import datasets
    >>> datasets.make_sphere(mismatch=True).components.shape
    (1, 488)
    """
    sphere, random = cube_sphere(9), check_random_state(random_state)
    x, y, z = sphere.coords.T
    score_sd = (4,) if mismatch else (4, 2)
    harmonics = np.array([x * y, x * y * (x**2 - y**2)])[: len(score_sd)]
    mesh = (sphere.coords, sphere.faces)
    data = make_maps(mesh, harmonics, n_samples=n_samples, score_sd=score_sd, random_state=random)
    if mismatch:
        polar, azimuth = random.choice([0, 0.4], size=(2, n_samples, 1))
        shifted = np.sin(np.arccos(z) + polar) ** 2 * np.sin(2 * (np.arctan2(y, x) + azimuth)) / 2
        data.X = data.scores * shifted * data.components.max() / harmonics.max()
    return data


def make_resting_state(
    n_subjects: int = 30, n_frames: int = 100, random_state: RandomLike = 0
) -> Bunch:
    """Simulate resting-state time series on nilearn's fsaverage5, with known connectivity.

    Each vertex mixes the seed's signal with its own noise. The Fisher-z map of the true
    correlations is a network like the default mode, plus three components: the frontal
    connection, the parietal and temporal asymmetry, and anticorrelation with the insula.

    Parameters
    ----------
    n_subjects : int, default=30
        The size of the cohort.
    n_frames : int, default=100
        The length of each run.
    random_state : int, RandomState or None, default=0
        The seed.

    Returns
    -------
    cohort : Bunch
        ``imgs``, one time-series image per subject, 0 on the medial wall; their ``t_r`` and
        ``mesh``; the images ``seed`` (left precuneus) and ``mask`` (all but the wall); the
        true ``mean``, ``components`` and ``scores`` of the Fisher-z maps; and a simulated
        ``age`` that depends on the first score.

    See Also
    --------
    nilearn_smfpca.RSFCMapper : Make seed connectivity maps from time series.

    Examples
    --------
    >>> from nilearn_smfpca import datasets
    >>> datasets.make_resting_state(n_subjects=2, n_frames=20).imgs[0].shape
    (20484, 20)
    """
    check_positive(n_subjects, "n_subjects", whole=True)
    check_positive(n_frames, "n_frames", whole=True)
    random = np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    pial = as_geometry("fsaverage5")
    flat = as_geometry({side: template_file("fsaverage5", "flat", side) for side in HEMISPHERES})
    # The flat map omits the wall, and also some thin cuts, which hold no whole triangle.
    vertices, faces = np.arange(pial.n_vertices), pial.joined.faces
    cortex = ~np.isin(vertices, faces[~np.isin(faces, flat.joined.faces).any(axis=1)])

    def blobs(centre: tuple[int, int, int], width: float, right: float = 1) -> FloatArray:
        halves = []
        for mesh, mirror, height in zip(pial.parts.values(), (1, -1), (1, right), strict=True):
            gaps = np.linalg.norm(mesh.coords * [mirror, 1, 1] - centre, axis=1)
            distances = geodesic_distances(mesh, int(gaps.argmin()))
            halves.append(height * np.exp(-((distances / width) ** 2) / 2))
        return np.concatenate(halves) * cortex

    seed = blobs(_PRECUNEUS, 10, right=0) > 0.5
    frontal, insula = blobs(_FRONTAL, 22), blobs(_INSULA, 20)
    mean = blobs(_PRECUNEUS, 20) + 0.6 * (blobs(_ANGULAR, 20) + frontal) - 0.2 * insula
    mean += 0.4 * blobs(_TEMPORAL, 18)
    patterns = np.array([frontal, blobs(_ANGULAR, 20, -1) + blobs(_TEMPORAL, 16, -1), insula])
    norms = Surface.of(pial.joined).norms(patterns)
    # Uncorrelated in the sample too, so that even a small cohort's components are these.
    draws = random.standard_normal((max(n_subjects, 4), 3))
    draws = np.linalg.qr(draws - draws.mean(axis=0))[0][:n_subjects] * np.sqrt(len(draws))
    heights = draws * [0.3, 0.16, 0.1]

    mesh, imgs = pial.polymesh(), []
    for z in mean + heights @ patterns:
        r = np.tanh(z).astype(np.float32)[:, None]
        series = random.standard_normal((len(z), n_frames), dtype=np.float32) * np.sqrt(1 - r**2)
        source = random.standard_normal(n_frames, dtype=np.float32)
        series += r * source / (source.std() or 1)
        imgs.append(SurfaceImage(mesh, pial.split(series * cortex[:, None])))
    return Bunch(
        imgs=imgs,
        t_r=2.0,
        mesh=mesh,
        seed=pial.image(seed),
        mask=pial.image(cortex),
        mean=mean,
        components=patterns / norms[:, None],
        scores=heights * norms,
        age=45 - 10 * draws[:, 0] + 4 * random.standard_normal(n_subjects),
    )


def _patterns(
    surface: Surface, kind: str, count: int, size: float | None, random: np.random.RandomState
) -> FloatArray:
    n_vertices = surface.mesh.n_vertices
    if kind == "eigenfunctions":
        n_constant = surface.mesh.pieces.max() + 1
        start = np.cos(np.arange(n_vertices))
        n_modes, shift = 4 * count + n_constant, -1 / surface.area
        values, vectors = eigsh(surface.stiffness, n_modes, surface.mass, sigma=shift, v0=start)
        functions = vectors[:, np.argsort(values)[n_constant + 3 :: 4]].T
        return functions * np.sign(functions @ start)[:, None]
    size = size or np.sqrt(surface.area) * (0.06 if kind == "bumps" else 0.12)
    distances = [geodesic_distances(surface.mesh, random.randint(n_vertices))]
    while len(distances) < count:
        nearest = np.min(distances, axis=0)
        remote = np.flatnonzero(nearest >= np.quantile(nearest, 0.75, method="lower"))
        distances.append(geodesic_distances(surface.mesh, random.choice(remote)))
    scaled = np.array(distances) / size
    return np.exp(-(scaled**2) / 2) if kind == "bumps" else (scaled <= 1).astype(float)
