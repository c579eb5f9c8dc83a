"""How often spoiled subjects are flagged, how often intact ones are, and at what cost."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import cold, cortex, publish, timed, write_cohort
from benchmarks.measures import principal_angle
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA, datasets
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.fitting import steps as fitting
from nilearn_smfpca.inputs.geometry import Geometry

DEFECTS = ["blank", "scaled", "fill", "spike", "patch", "swapped", "copy", "bump"]
SIZES, N_CLEAN, N_SPOILED = (10, 20, 50, 150, 500), 200, 20


def spoiled(
    X: np.ndarray, geometry: Geometry, other: np.ndarray, kinds: list[str], random
) -> tuple:
    """Spoil one subject per kind. ``other`` has each subject's map of the other side."""
    X, rows = X.copy(), 1 + random.permutation(len(X) - 1)[: len(kinds)]
    for row, kind in zip(rows, kinds, strict=True):
        order = np.argsort(
            distances := geodesic_distances(geometry.joined, random.integers(X.shape[1]))
        )
        if kind == "blank":
            X[row] = 0
        elif kind == "scaled":
            X[row] *= random.choice([0.001, 0.5, 2, 1000])
        elif kind == "fill":
            X[row, order[: random.choice([3, 100])]] = random.choice([-9999, 99])
        elif kind == "spike":
            X[row, random.choice(order, 2)] += 20 * X.std(axis=0).clip(max=1).mean()
        elif kind == "patch":
            X[row, order[: len(order) // random.choice([10, 50])]] = 0
        elif kind == "swapped":
            X[row] = np.resize(other[row], X.shape[1])
        elif kind == "copy":
            X[row] = X[random.choice(np.setdiff1d(np.arange(row), rows))]
        else:
            X[row] += 8 * np.exp(-((distances / 6) ** 2) / 2)
    return X, np.isin(np.arange(len(X)), rows)


def one_spoiled_cohort(structure: str, side: str, seed: int) -> list[float]:
    """Return the spoiled, those flagged, the intact flagged, and the angle after exclusion."""
    random, (X, geometry) = np.random.default_rng(seed), load(structure, side)
    other = load(structure, "left" if side == "right" else "right")[0]
    kinds = (
        [DEFECTS[seed]] * 13
        if seed < len(DEFECTS)
        else list(random.choice(DEFECTS, random.integers(1, 14)))
    )
    X, is_spoiled = spoiled(X, geometry, other, kinds, random)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SMFPCA(mesh=geometry.polymesh(), fwhm=4, outliers="exclude").fit(X)
    clean = SMFPCA(mesh=geometry.polymesh(), fwhm=4, outliers="ignore").fit(X[~is_spoiled])
    flagged = model.subjects_.flagged.to_numpy()
    angle = principal_angle(model.components_, clean.components_)
    return [len(kinds), flagged[is_spoiled].sum(), flagged[~is_spoiled].sum(), angle]


def clean_cohort_is_flagged(n: int, seed: int) -> bool:
    """Fit one of four kinds of simulation, in turn."""
    options = [{}, {"noise": 0.01}, {"noise_fwhm": 8}, {"components": "bumps", "noise": 0.05}]
    data = datasets.make_brainstem(n_samples=n, random_state=seed, **options[seed % 4])
    X = data.X + (2 + data.mesh.parts["left"].coordinates[:, 2] / 30) * (seed % 8 > 3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(SMFPCA(mesh=data.mesh, fwhm=8).fit(X).subjects_.flagged.any())


def cost(meshes: dict, path: Path) -> float:
    """Return the time of the screening, as a share of that of a fit at a fixed width."""
    spent, real = [], fitting.find_outliers

    def timed_screening(*args):
        start, reasons = time.perf_counter(), real(*args)
        spent.append(time.perf_counter() - start)
        return reasons

    fitting.find_outliers = timed_screening
    total = timed(SMFPCA(mesh=meshes, fwhm=8).fit, np.load(path, "r"))
    return spent[0] / (total - spent[0])


def main() -> None:
    """Publish the rates on real and on simulated cohorts, and the cost."""
    rows = []
    for structure, side in STRUCTURES if FOLDER.exists() else []:
        runs = Parallel(-1)(
            delayed(one_spoiled_cohort)(structure, side, s) for s in range(N_SPOILED)
        )
        n_spoiled, found, false, _ = np.sum(runs, axis=0)
        rows.append(
            {
                "Structure": f"{side} {structure}",
                "Spoiled subjects flagged": f"{found:.0f} of {n_spoiled:.0f}",
                "Intact subjects flagged": f"{false:.0f} of {138 * N_SPOILED - n_spoiled:.0f}",
                "Largest angle": f"{np.max(runs, axis=0)[3]:.1f}",
            }
        )
    publish("screening", rows)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for n in SIZES:
            flagged = Parallel(-1)(delayed(clean_cohort_is_flagged)(n, s) for s in range(N_CLEAN))
            path = write_cohort(Path(folder, "X.npy"), meshes := cortex("32k"), n)
            share = np.median([cold(cost, meshes, path)[0] for _ in range(3)])
            rows.append(
                {
                    "Subjects": n,
                    "Fits with a warning": f"{sum(flagged)} of {N_CLEAN}",
                    "Cost": f"{share:.1%}",
                }
            )
    publish("screening_clean", rows)
