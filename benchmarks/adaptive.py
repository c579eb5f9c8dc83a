"""The adaptive penalty against the uniform one, on several surfaces and patterns."""

import time

import numpy as np
from joblib import Parallel, delayed

from benchmarks.accuracy import LEFT, smfpca
from benchmarks.common import publish
from benchmarks.measures import principal_angle
from nilearn_smfpca import clear_cache, datasets
from nilearn_smfpca.fem.shapes import bent_stalk, icosphere

# The adaptive rule's constants were chosen on seeds below 200, of the first two surfaces.
FIRST_SEED = 1000
STALK, BALL = bent_stalk(4000), icosphere(4)
SURFACES = {
    "Brainstem, 642": ((STALK.coords, STALK.faces), 0.1, 30),
    "Ellipsoid, 2,562": ((BALL.coords * [35, 30, 42], BALL.faces), 0.1, 12),
    "fsaverage5, 10,242": (LEFT, 0.04, 6),
}
CASES = [
    ("Brainstem, 642", "bumps", 4),
    ("Brainstem, 642", "bumps", 2.5),
    ("Brainstem, 642", "parcels", 8),
    ("Brainstem, 642", "eigenfunctions", None),
    ("Ellipsoid, 2,562", "bumps", 7),
    ("Ellipsoid, 2,562", "parcels", 12),
    ("Ellipsoid, 2,562", "eigenfunctions", None),
    ("fsaverage5, 10,242", "bumps", 10),
    ("fsaverage5, 10,242", "parcels", 20),
    ("fsaverage5, 10,242", "eigenfunctions", None),
]


def one_data_set(surface: str, pattern: str, size: float | None, seed: int) -> list[list[float]]:
    """Return the angle and the seconds of each penalty, from an empty cache."""
    mesh, noise, _ = SURFACES[surface]
    data = datasets.make_maps(mesh, pattern, size=size, noise=noise, random_state=seed)
    results = []
    for penalty in ("uniform", "adaptive"):
        clear_cache()
        start = time.perf_counter()
        found = smfpca(data, penalty=penalty)
        seconds = time.perf_counter() - start
        results.append([principal_angle(found.components, data.components), seconds])
    return results


def main() -> None:
    """Publish median angles and the ratios of the medians."""
    rows = []
    for surface, pattern, size in CASES:
        seeds = FIRST_SEED + np.arange(SURFACES[surface][2])
        runs = Parallel(-1)(delayed(one_data_set)(surface, pattern, size, seed) for seed in seeds)
        uniform, adaptive = np.median(runs, axis=0)
        rows.append(
            {
                "Surface, vertices": surface,
                "Pattern": pattern + (f", {size} mm" if size else ""),
                "Data sets": len(seeds),
                "Uniform": f"{uniform[0]:.1f}",
                "Adaptive": f"{adaptive[0]:.1f}",
                "Angle ratio": f"{adaptive[0] / uniform[0]:.2f}",
                "Time ratio": f"{adaptive[1] / uniform[1]:.1f}",
            }
        )
    publish("adaptive", rows)
