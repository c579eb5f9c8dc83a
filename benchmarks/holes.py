"""Filling holes in real maps, against interpolation and iterated PCA."""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks import rivals
from benchmarks.common import cold, cortex, publish, timed, write_cohort
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA, PointSamples
from nilearn_smfpca.fem.surface import mass_matrix, stiffness_matrix
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry

HOLES = {"scattered 10%": None, "2% patch": 0.02, "20% patch": 0.2}


def hide(geometry: Geometry, n_samples: int, share: float | None) -> np.ndarray:
    """Mark, for each subject, the vertices nearest to a random one; or a tenth at random."""
    random, mesh = np.random.default_rng(1), geometry.joined
    if share is None:
        return random.random((n_samples, mesh.n_vertices)) < 0.1
    centres = random.integers(mesh.n_vertices, size=n_samples)
    graph = mass_matrix(mesh).tocoo()
    lengths = np.linalg.norm(mesh.coords[graph.row] - mesh.coords[graph.col], axis=1)
    distances = csgraph.dijkstra(
        sparse.csr_matrix((lengths, (graph.row, graph.col))), indices=centres
    )
    return distances <= np.quantile(distances, share, axis=1, keepdims=True)


def imputation_errors(X: np.ndarray, geometry: Geometry, hidden: np.ndarray, **options) -> dict:
    """Return the root mean squared error on the hidden values. Each rival is at its best."""
    holed, mesh = np.where(hidden, np.nan, X), geometry.joined
    mass, ones = mass_matrix(mesh), np.ones(mesh.n_vertices)
    graph = csgraph.laplacian((mass > 0).astype(float))
    laplacians = [(stiffness_matrix(mesh), mass.sum(axis=1)), (graph, ones)]
    model = SMFPCA(mesh=geometry.polymesh(), **options).fit(holed)
    guesses = {
        "Harmonic": [rivals.interpolated(holed, each, None) for each, _ in laplacians],
        "Biharmonic": [rivals.interpolated(holed, *each) for each in laplacians],
        "Iterated PCA": [rivals.iterated_pca(holed, k) for k in (3, 10, 20)],
        "impute": [model.impute(holed)],
    }
    return {
        name: min(np.sqrt(np.mean((g - X)[hidden] ** 2)) for g in own)
        for name, own in guesses.items()
    }


def one_row(structure: str, side: str, holes: str) -> dict:
    """Compare the methods on one structure and one kind of hole."""
    X, geometry = load(structure, side)
    found = imputation_errors(X, geometry, hide(geometry, len(X), HOLES[holes]))
    return {"Structure": f"{side} {structure}", "Hidden": holes} | {
        n: f"{e:.3f}" for n, e in found.items()
    }


def point_errors(structure: str, side: str, n_points: int) -> dict:
    """Give each subject a few vertices as its points, and judge on all the others."""
    (X, geometry), random = load(structure, side), np.random.default_rng(0)
    seen = random.random(X.shape).argsort(axis=1) < n_points
    own = [
        PointSamples(geometry.joined.coords[ok], row[ok]) for ok, row in zip(seen, X, strict=True)
    ]
    model = SMFPCA(mesh=geometry.polymesh(), fwhm=10, outliers="ignore").fit(own)
    residuals = np.where(seen, X - model.mean_, np.nan)
    harmonic = rivals.interpolated(residuals, stiffness_matrix(geometry.joined), None, mean=0)
    guesses = {"Mean": model.mean_, "Harmonic": model.mean_ + harmonic}
    guesses |= {"reconstruct": model.reconstruct(own), "impute": model.impute(own)}
    errors = {
        name: f"{np.sqrt(np.mean((each - X)[~seen] ** 2)):.3f}" for name, each in guesses.items()
    }
    return {"Structure": f"{side} {structure}", "Points": n_points, **errors}


def seconds(meshes: dict, path: Path) -> tuple[float, float]:
    """Time a fit of the complete maps at a fixed width, and then filling a 5% hole in each."""
    X, model = np.load(path), SMFPCA(mesh=meshes, fwhm=8)
    fit = timed(model.fit, X)
    X[hide(as_geometry(meshes), len(X), 0.05)] = np.nan
    return fit, timed(model.impute, X)


def main() -> None:
    """Publish the errors, if the data are there, and the time."""
    if FOLDER.exists():
        publish("holes", Parallel(-1)(delayed(one_row)(*s, h) for s in STRUCTURES for h in HOLES))
        cases = itertools.product(STRUCTURES[::2], (15, 60))
        publish("holes_points", Parallel(-1)(delayed(point_errors)(*s, n) for s, n in cases))
    with tempfile.TemporaryDirectory() as folder:
        path = write_cohort(Path(folder, "X.npy"), meshes := cortex("32k"), 491)
        fit, fill = np.median([cold(seconds, meshes, path)[0] for _ in range(3)], axis=0)
    publish(
        "holes_time",
        [{"Fit (s)": f"{fit:.1f}", "impute (s)": f"{fill:.1f}", "Ratio": f"{fill / fit:.1f}"}],
    )
