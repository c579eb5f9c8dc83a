"""How many subjects smoothing-then-PCA needs to match each method, on real maps."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks import rivals
from benchmarks.common import publish
from benchmarks.real import FOLDER, load
from nilearn_smfpca import SMFPCA
from nilearn_smfpca.inputs.geometry import Geometry

N_COMPONENTS, N_HELD_OUT, N_DRAWS = 5, 38, 20
SIZES, RIVAL_SIZES = (25, 50), (12, 18, 25, 32, 40, 50, 62, 75, 100)


def both_sides(structure: str) -> tuple[np.ndarray, Geometry]:
    """Join the left and the right structure."""
    (left, one), (right, other) = (load(structure, side) for side in ("left", "right"))
    return np.hstack([left, right]), Geometry({"left": one.joined, "right": other.joined})


def share_in_span(components: np.ndarray, held_out: np.ndarray) -> float:
    """Return the share of the held-out subjects' variance that lies in the components' span."""
    centred = held_out - held_out.mean(axis=0)
    return float(np.sum((centred @ np.linalg.qr(components.T)[0]) ** 2) / np.sum(centred**2))


def split(structure: str, seed: int) -> tuple[np.ndarray, np.ndarray, Geometry]:
    """Draw the held-out subjects, and the order of the others."""
    X, geometry = both_sides(structure)
    return *np.split(np.random.default_rng(seed).permutation(X), [N_HELD_OUT]), geometry


def rival(structure: str, seed: int) -> list[list[float]]:
    """Return the share of smoothing-then-PCA at each width, the first being none, and each size."""
    held_out, pool, geometry = split(structure, seed)
    path = rivals.diffusion_path(pool, geometry.joined, max_steps=60)
    return [
        [
            share_in_span(rivals.pca(maps[:n], geometry.joined, N_COMPONENTS).components, held_out)
            for n in RIVAL_SIZES
        ]
        for maps in path
    ]


def ours(structure: str, seed: int, shrinkage: str | None) -> list[float]:
    """Return our share at each size."""
    held_out, pool, geometry = split(structure, seed)
    warnings.simplefilter("ignore")
    model = SMFPCA(N_COMPONENTS, mesh=geometry.polymesh(), shrinkage=shrinkage)
    return [share_in_span(model.fit(pool[:n]).components_, held_out) for n in SIZES]


def worth(shares: np.ndarray, curve: np.ndarray) -> np.ndarray:
    """Return the subjects at which the rival's curve reaches each share, per subject of ours."""
    return np.exp(np.interp(shares, curve, np.log(RIVAL_SIZES))) / SIZES


def main() -> None:
    """Publish each method's worth, against the rival's best width in hindsight at each size."""
    rows = []
    for structure in ("thalamus", "caudate") if FOLDER.exists() else []:
        draws = range(N_DRAWS)
        curves = np.mean(Parallel(-1)(delayed(rival)(structure, seed) for seed in draws), axis=0)
        shares = {"Plain PCA": curves[0][np.isin(RIVAL_SIZES, SIZES)]}
        for name, shrinkage in (("SM-FPCA", None), ("With shrinkage", "auto")):
            jobs = (delayed(ours)(structure, seed, shrinkage) for seed in draws)
            shares[name] = np.mean(Parallel(-1)(jobs), axis=0)
        for index, n in enumerate(SIZES):
            cells = {
                name: f"{worth(own, curves.max(axis=0))[index]:.2f}" for name, own in shares.items()
            }
            rows.append({"Structure": structure, "Subjects": n, **cells})
    if rows:
        publish("gain", rows)
