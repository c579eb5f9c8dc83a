"""Times at the size of the paper's application, as ratios within one run."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV

from benchmarks.common import cold, cortex, joined, publish, timed, write_cohort
from nilearn_smfpca import SMFPCA, alpha_grid, bootstrap_components, cache_info
from nilearn_smfpca.fem.assembly import mass_matrix, stiffness_matrix

ALPHA, REPEATS = 100.0, 3
UNIT, FIXED, AUTOMATIC = "Algorithm 1, one component (U)", "fixed alpha", "automatic search"
TARGETS = {
    UNIT: "",
    "scikit-learn PCA": "",
    FIXED: "0.6 U, 0.8 GB",
    "5-fold, 10 candidates": "3 U, 2 GB",
    AUTOMATIC: "3 U",
    "GCV, 10 candidates": "4 U",
    "fixed alpha, 10% NaN": "4 U",
    "adaptive, automatic search": "",
    "adaptive, fixed alpha": "",
    "bootstrap, 200 resamples": "",
}


def algorithm_1(meshes: dict, X: np.ndarray) -> float:
    """Time a default factorisation and 15 iterations; not the assembly, nor the first SVD."""
    mesh = joined(meshes)
    mass, stiffness, n = mass_matrix(mesh), stiffness_matrix(mesh), mesh.n_vertices
    system = sparse.bmat([[sparse.eye(n), ALPHA * stiffness], [ALPHA * stiffness, -ALPHA * mass]])
    X = X - X.mean(axis=0)

    def iterate() -> None:
        factors, function = splu(sparse.csc_matrix(system)), X[0]
        for _ in range(15):
            scores = X @ function
            load = X.T @ (scores / np.linalg.norm(scores))
            function = factors.solve(np.concatenate([load, np.zeros(n)]))[:n]

    return timed(iterate)


def run_case(case: str, meshes: dict, path: Path) -> float:
    """Time one row of the table."""
    X, grid = np.load(path), alpha_grid(meshes)
    if case == UNIT:
        return algorithm_1(meshes, X)
    if "PCA" in case:
        return timed(PCA(3, random_state=0).fit, X)
    if "NaN" in case:
        X[np.random.default_rng(1).random(X.shape, dtype=np.float32) < 0.1] = np.nan
    model = SMFPCA(
        mesh=meshes,
        alpha=ALPHA if "fixed" in case or "bootstrap" in case else None,
        alphas=grid if "candidates" in case else None,
        selection="gcv" if "GCV" in case else "kfold",
        penalty="adaptive" if "adaptive" in case else "uniform",
    )
    if "bootstrap" in case:
        return timed(bootstrap_components, model.fit(X), X)
    return timed(model.fit, X)


def grid_search(meshes: dict, path: Path) -> int:
    """Count the factorisations of 5 folds x 5 widths."""
    GridSearchCV(SMFPCA(mesh=meshes), {"fwhm": [3, 5, 8, 12, 20]}, cv=5).fit(np.load(path))
    return cache_info().factorizations


def main() -> None:
    """Take the median of three interleaved rounds, each case in a new process."""
    meshes = cortex("32k")
    with tempfile.TemporaryDirectory() as folder:
        path = write_cohort(Path(folder, "X.npy"), meshes, 491)
        rounds = [[cold(run_case, case, meshes, path) for case in TARGETS] for _ in range(REPEATS)]
        factorizations = cold(grid_search, meshes, path)[0]
    seconds, peaks = (dict(zip(TARGETS, each, strict=True)) for each in np.median(rounds, axis=0).T)
    rows = [
        {
            "Case": case,
            "Seconds": f"{seconds[case]:.2f}",
            "U": f"{seconds[case] / seconds[UNIT]:.2f}",
            "Peak GB": f"{peaks[case]:.2f}",
            "Target": target,
        }
        for case, target in TARGETS.items()
    ]
    publish("speed", rows)
    bootstrap, adaptive = seconds["bootstrap, 200 resamples"], seconds["adaptive, automatic search"]
    others = [
        ("Factorisations in GridSearchCV, 5 folds x 5 widths", factorizations, "5"),
        ("Bootstrap / one fixed-alpha fit", bootstrap / seconds[FIXED], "at most 15"),
        ("Adaptive / uniform, automatic search", adaptive / seconds[AUTOMATIC], "at most 5"),
    ]
    publish("ratios", [{"Measure": m, "Value": f"{v:.3g}", "Target": t} for m, v, t in others])
