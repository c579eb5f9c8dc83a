"""The SUDMEX_CONN thickness maps, and split-half reproducibility on them."""

import itertools
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy import optimize

from benchmarks.common import DATA, publish
from nilearn_smfpca import SMFPCA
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
    """Publish the table, if the data are there."""
    if not FOLDER.exists():
        print(f"Skipping the real data: {FOLDER} is absent. Set SMFPCA_TEST_DATA.")
        return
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
