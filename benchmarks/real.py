"""Imputation and split-half reproducibility on the SUDMEX_CONN thickness maps."""

import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize
from sklearn.decomposition import PCA

from benchmarks.common import DATA, publish
from nilearn_smfpca import SMFPCA
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry
from nilearn_smfpca.inputs.images import on_geometry, read_maps

FOLDER = DATA / "sudmex_subcortical"
METHODS = {"PCA": {"alpha": 0}, "SM-FPCA": {}, "SM-FPCA, adaptive": {"penalty": "adaptive"}}
N_SPLITS = 20
STRUCTURES = list(itertools.product(["thalamus", "caudate"], ["left", "right"]))


def load(structure: str, side: str) -> tuple[np.ndarray, Geometry]:
    """Read the 138 maps of one structure, and its mesh."""
    geometry = as_geometry(FOLDER / f"{structure}_{side}.surf.gii")
    maps = read_maps(FOLDER / f"{structure}_{side}_thickness.func.gii")
    return on_geometry(maps, geometry).T.astype(float), geometry


def hide_patches(geometry: Geometry, n_samples: int) -> np.ndarray:
    """Mark, for each subject, the 20% of vertices nearest to a random one."""
    centres = np.random.default_rng(0).integers(geometry.n_vertices, size=n_samples)
    distances = np.array([geodesic_distances(geometry.joined, centre) for centre in centres])
    return distances <= np.quantile(distances, 0.2, axis=1, keepdims=True)


def imputation_errors(X: np.ndarray, geometry: Geometry, hidden: np.ndarray, k: int) -> dict:
    """Return the root mean squared error on the hidden values, by method."""
    holed = np.where(hidden, np.nan, X)
    filled = np.where(hidden, np.nanmean(holed, axis=0), X)
    guesses = {"Mean": filled}
    pca, ours = PCA(k, svd_solver="full"), SMFPCA(k, mesh=geometry.polymesh())
    guesses["Mean, then PCA"] = pca.inverse_transform(pca.fit_transform(filled))
    guesses["SM-FPCA"] = ours.inverse_transform(ours.fit_transform(holed))
    return {name: np.sqrt(np.mean((each - X)[hidden] ** 2)) for name, each in guesses.items()}


def split_half(X: np.ndarray, geometry: Geometry, options: dict, seed: int) -> np.ndarray:
    """Return the absolute cosines between matched components of two random halves."""
    halves = np.array_split(np.random.default_rng(seed).permutation(len(X)), 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scores of components")
        fits = [SMFPCA(mesh=geometry.polymesh(), **options).fit(X[rows]) for rows in halves]
    first, second = (f.components_ / np.linalg.norm(f.components_, axis=1)[:, None] for f in fits)
    cosines = np.abs(first @ second.T)
    return cosines[optimize.linear_sum_assignment(cosines, maximize=True)]


def main() -> None:
    """Publish both tables, if the data are there."""
    if not FOLDER.exists():
        print(f"Skipping the real data: {FOLDER} is absent. Set SMFPCA_TEST_DATA.")
        return
    rows = []
    for side in ("left", "right"):
        X, geometry = load("thalamus", side)
        hidden = hide_patches(geometry, len(X))
        for k in (3, 10):
            found = imputation_errors(X, geometry, hidden, k)
            cells = {name: f"{error:.3f}" for name, error in found.items()}
            rows.append({"Thalamus": side, "Components": k, **cells})
    publish("imputation", rows)

    rows = []
    for structure in ("thalamus", "caudate"):
        for side in ("left", "right"):
            X, geometry = load(structure, side)
            rows.append({"Structure": f"{side} {structure}"})
            for name, options in METHODS.items():
                runs = Parallel(-1)(
                    delayed(split_half)(X, geometry, options, seed) for seed in range(N_SPLITS)
                )
                rows[-1][name] = ", ".join(f"{each:.2f}" for each in np.mean(runs, axis=0))
    publish("split_half", rows)
