"""The methods that SM-FPCA is compared with: ways to smooth maps, each followed by PCA."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
from nilearn.maskers import SurfaceMasker
from numpy.polynomial import legendre
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree

from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.surface import mass_matrix
from nilearn_smfpca.inputs.geometry import Geometry

FWHM_PER_SD = np.sqrt(8 * np.log(2))


@dataclass(frozen=True)
class Estimate:
    """Components of unit L2 norm, their scores, and the mean."""

    components: np.ndarray
    scores: np.ndarray
    mean: np.ndarray
    signals: np.ndarray | None = None  # if the method has better ones than those three give


def pca(X: np.ndarray, mesh: Mesh, n_components: int) -> Estimate:
    """Run multivariate PCA, and scale its components as the paper does."""
    mean = X.mean(axis=0)
    centred = X - mean
    left = np.linalg.eigh(centred @ centred.T)[1][:, : -n_components - 1 : -1]
    loadings = left.T @ centred
    norms = np.sqrt(np.sum(loadings * (loadings @ mass_matrix(mesh)), axis=1))
    return Estimate(loadings / norms[:, None], left * norms, mean)


def heat_kernel(mesh: Mesh, bandwidth: float) -> sparse.csr_array:
    """Return one step of Chung et al. (2005): Gaussian weights on a vertex and its neighbours."""
    rows, columns = mass_matrix(mesh).nonzero()
    distances = np.linalg.norm(mesh.coords[rows] - mesh.coords[columns], axis=1)
    return _averaging(rows, columns, distances, bandwidth)


def iterated_heat_kernel(X: np.ndarray, mesh: Mesh, bandwidth: float, level: float = 0.05):
    """Smooth each map until a step no longer raises its residual variance significantly.

    The paper cites an F-test without giving it. This one compares the residual sums of
    squares of successive steps, each with as many degrees of freedom as there are vertices.
    """
    kernel, smoothed = heat_kernel(mesh, bandwidth), X.copy()
    critical = stats.f.isf(level, X.shape[1] - 1, X.shape[1] - 1)
    active, last = np.arange(len(X)), np.zeros(len(X))
    while active.size:
        smoothed[active] = smoothed[active] @ kernel.T
        squares = np.sum((X[active] - smoothed[active]) ** 2, axis=1)
        rising = squares > critical * last[active]
        last[active], active = squares, active[rising]
    return smoothed


def spherical_splines(X: np.ndarray, mesh: Mesh, penalties: Iterable[float] = ()) -> np.ndarray:
    """Fit Wahba's (1981) second-order spline to each map, with its own GCV choice."""
    degrees = np.arange(1, 151)
    coefficients = (2 * degrees + 1) / (4 * np.pi * (degrees * (degrees + 1.0)) ** 2)
    points = mesh.coords / np.linalg.norm(mesh.coords, axis=1, keepdims=True)
    kernel = legendre.legval(np.clip(points @ points.T, -1, 1), np.r_[0, coefficients])
    contrasts = linalg.null_space(np.ones((1, len(points))))  # constants are not penalised
    values, vectors = np.linalg.eigh(contrasts.T @ kernel @ contrasts)
    basis = contrasts @ vectors
    penalties = np.array(list(penalties) or np.geomspace(1e-7, 1e3, 81))[:, None]
    removed = penalties / (values + penalties)
    loadings = X @ basis
    gcv = loadings**2 @ removed.T**2 / removed.sum(axis=1) ** 2
    return X - (loadings * removed[gcv.argmin(axis=1)]) @ basis.T


def nilearn_smoothing(X: np.ndarray, mesh: Mesh, fwhm: float) -> np.ndarray:
    """Apply ``SurfaceMasker(smoothing_fwhm=...)``."""
    masker = SurfaceMasker(smoothing_fwhm=fwhm, standardize=None, reports=False)
    return masker.fit_transform(Geometry({"left": mesh}).image(X))


def euclidean_kernel(mesh: Mesh, fwhm: float) -> sparse.csr_array:
    """Return Gaussian weights in 3-D distance, which take no notice of folds."""
    tree = KDTree(mesh.coords)
    pairs = tree.sparse_distance_matrix(tree, 3 * fwhm / FWHM_PER_SD, output_type="ndarray")
    return _averaging(pairs["i"], pairs["j"], pairs["v"], fwhm / FWHM_PER_SD)


def diffusion_path(X: np.ndarray, mesh: Mesh, max_steps: int = 400) -> Iterable[np.ndarray]:
    """Yield the maps under ever wider heat kernels, each some 10% wider than the last."""
    edge = np.linalg.norm(mesh.edge_vectors(), axis=2).mean()
    yield X
    for bandwidth in edge * np.array([0.35, 0.4, 0.45, 0.5, 0.6, 0.75]):
        yield X @ heat_kernel(mesh, bandwidth).T
    kernel, last = heat_kernel(mesh, 0.6 * edge), 1
    for step in range(1, max_steps + 1):
        X = X @ kernel.T
        if step >= 1.2 * last:
            last = step
            yield X


def best_with_truth(
    candidates: Iterable[np.ndarray], mesh: Mesh, k: int, loss: Callable[[Estimate], float]
) -> Estimate:
    """Run PCA on each smoothed version, and keep the one closest to the truth."""
    return min((pca(X, mesh, k) for X in candidates), key=loss)


def interpolated(
    holed: np.ndarray, laplacian: sparse.csr_array, areas: np.ndarray | None, mean=None
) -> np.ndarray:
    """Fill with the mean plus a harmonic residual or, given the areas, a biharmonic one."""
    energy = laplacian if areas is None else laplacian @ sparse.diags(1 / areas) @ laplacian
    mean, energy = np.nanmean(holed, axis=0) if mean is None else mean, sparse.csr_array(energy)
    residuals = np.nan_to_num(holed - mean)
    for row, holes in zip(residuals, np.isnan(holed), strict=True):
        row[holes] = spsolve(energy[holes][:, holes].tocsc(), -energy[holes] @ row)
    return mean + residuals


def iterated_pca(holed: np.ndarray, k: int, n_iter: int = 50) -> np.ndarray:
    """Fill with the mean, then again and again with the first k principal components."""
    holes = np.isnan(holed)
    filled = np.where(holes, np.nanmean(holed, axis=0), holed)
    for _ in range(n_iter):
        mean = filled.mean(axis=0)
        left = np.linalg.eigh((filled - mean) @ (filled - mean).T)[1][:, -k:]
        filled[holes] = (mean + left @ (left.T @ (filled - mean)))[holes]
    return filled


def _averaging(rows, columns, distances: np.ndarray, sd: float) -> sparse.csr_array:
    weights = np.exp(-((distances / sd) ** 2) / 2)
    return sparse.csr_array((weights / np.bincount(rows, weights)[rows], (rows, columns)))
