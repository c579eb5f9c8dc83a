"""Times of fits beside those of release 0.1.0, which is taken from git, in one run."""

import io
import json
import pickle
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from sklearn.decomposition import PCA

from benchmarks.common import (
    ROOT,
    cold,
    cortex,
    joined,
    publish,
    realistic_cohort,
    timed,
    write_cohort,
)
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA, alpha_grid, bootstrap_components, clear_cache, datasets
from nilearn_smfpca.fem.assembly import mass_matrix, stiffness_matrix
from nilearn_smfpca.fem.smoother import Regression
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.runtime.threads import parallel_map, threads

RELEASE, ALPHA, REPEATS = "8187473", 100.0, 3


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


def yardsticks(meshes: dict, path: Path) -> list[float]:
    """Time Algorithm 1, scikit-learn's PCA, and the bootstrap at a fixed alpha."""
    X = np.load(path)
    model = SMFPCA(mesh=meshes, alpha=ALPHA).fit(X)
    return [algorithm_1(meshes, X), timed(PCA(3).fit, X), timed(bootstrap_components, model, X)]


def factorisations(meshes: dict) -> float:
    """Time what a search of ten widths does before it looks at any data."""
    mesh, alphas = joined(meshes), alpha_grid(meshes)

    def factorise() -> None:
        identity = sparse.csr_array(sparse.identity(mesh.n_vertices))
        with threads(2):
            regression = Regression(Surface.of(mesh), identity, np.ones(mesh.n_vertices))
            parallel_map(regression.smoother, alphas)

    clear_cache()
    return timed(factorise)


def cases(folder: Path) -> dict[str, tuple[dict, Path]]:
    """Write the data. Each case has the model's parameters, and its file."""
    both, fine, random = cortex("10k", ("left", "right")), cortex("32k"), np.random.default_rng(1)
    paper = write_cohort(folder / "paper.npy", fine, 491)
    X, grid = np.load(paper), {"mesh": fine, "alphas": alpha_grid(fine)}
    maps = datasets.make_maps(both, n_samples=100, score_sd=(200, 120, 60), noise=0.3).X
    points = [random.choice(maps.shape[1], random.integers(10, 21), replace=False) for _ in maps]
    owners = np.repeat(np.arange(100), list(map(len, points)))
    points = np.concatenate(points)
    arrays = {
        "realistic": realistic_cohort(both),
        "weak": 0.04 * X + random.normal(size=X.shape),
        "holed": np.where(random.random(X.shape) < 0.1, np.nan, X),
        "points": np.c_[owners, joined(both).coords[points], maps[owners, points]],
        "focal": datasets.make_maps(left := cortex("10k"), "bumps", size=10, noise=0.04).X,
    }
    real = {}
    for structure, side in STRUCTURES[::3] if FOLDER.exists() else []:
        arrays[structure], geometry = load(structure, side)
        mesh = geometry.joined.coords, geometry.joined.faces
        real[f"Real {side} {structure}, 10 components"] = (
            {"n_components": 10, "mesh": mesh},
            structure,
        )
    for name, array in arrays.items():
        np.save(folder / name, array)
    table = {
        "Paper's size, default": ({"mesh": fine}, "paper"),
        "Paper's size, K-fold of 10": (grid, "paper"),
        "Paper's size, K-fold of 10, weak signal": (grid, "weak"),
        "Paper's size, GCV of 10": (grid | {"selection": "gcv"}, "paper"),
        "Paper's size, GCV of 10, weak signal": (grid | {"selection": "gcv"}, "weak"),
        "Paper's size, fixed": ({"mesh": fine, "alpha": ALPHA}, "paper"),
        "Paper's size, fixed, 10% NaN": ({"mesh": fine, "alpha": ALPHA}, "holed"),
        "Realistic, 10 components": ({"n_components": 10, "mesh": both}, "realistic"),
        "Realistic, 30 components": ({"n_components": 30, "mesh": both}, "realistic"),
        **real,
        "100 subjects of about 15 points": ({"mesh": both}, "points"),
        "Focal, fixed": ({"mesh": left, "fwhm": 20}, "focal"),
        "Focal, fixed, adaptive": ({"mesh": left, "fwhm": 20, "penalty": "adaptive"}, "focal"),
    }
    return {case: (options, folder / f"{name}.npy") for case, (options, name) in table.items()}


def one_fit(source: Path, options: dict, path: Path) -> list[float]:
    """Fit in a new process with the package in a folder. Return seconds, peak GB and the widths."""
    command = [sys.executable, "-I", Path(__file__).with_name("one_fit.py"), source, path]
    return json.loads(subprocess.check_output(command, input=pickle.dumps(options)))


def main() -> None:
    """Take medians of three rounds, alternating between the versions."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(
            ["git", "archive", "--format=zip", RELEASE, "nilearn_smfpca"], cwd=ROOT
        )
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        jobs, units, rounds = cases(folder), [], []
        for _ in range(REPEATS):
            times = cold(yardsticks, cortex("32k"), folder / "paper.npy")[0]
            units.append([*times, cold(factorisations, cortex("32k"))[0]])
            rounds.append(
                [[one_fit(each, *job) for each in (folder, ROOT)] for job in jobs.values()]
            )
            print(rounds[-1], flush=True)
    unit, pca, bootstrap, floor = np.median(units, axis=0)
    rows = []
    for case, runs in zip(jobs, zip(*rounds, strict=True), strict=True):
        old, new = np.median(runs, axis=0)
        rows.append(
            {
                "Case": case,
                "Seconds": f"{new[0]:.2f}",
                "U": f"{new[0] / unit:.2f}" * case.startswith("Paper"),
                "Times faster than 0.1.0": f"{old[0] / new[0]:.2f}",
                "Peak GB (0.1.0)": f"{new[1]:.2f} ({old[1]:.2f})",
                "Same widths": f"{np.isclose(old[2:], new[2:]).sum()} of {len(new[2:])}",
            }
        )
    others = {
        "Algorithm 1, one component": unit,
        "Ten factorisations alone": floor,
        "scikit-learn PCA": pca,
        "Bootstrap, 200 resamples": bootstrap,
    }
    rows += [{"Case": c, "Seconds": f"{s:.2f}", "U": f"{s / unit:.2f}"} for c, s in others.items()]
    publish("speed", rows)
