"""Times of single fits, beside PCA and reading the files. The ratios to 0.2.0 are printed."""

import json
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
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
    released,
    timed,
    write_cohort,
)
from nilearn_smfpca import datasets
from nilearn_smfpca.fem.surface import mass_matrix, stiffness_matrix

RELEASE, ALPHA, REPEATS = "c4b9d56", 100.0, 3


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
    """Time Algorithm 1, scikit-learn's PCA, and reading a gzipped GIFTI file per subject."""
    X, files = np.load(path), [path.with_name(f"{index}.func.gii") for index in range(491)]
    for file, row in zip(files, X.astype(np.float32), strict=True):
        if not file.exists():
            nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row)]).to_filename(file)
    reading = timed(lambda: [nib.load(file).agg_data() for file in files])
    return [algorithm_1(meshes, X), timed(PCA(3).fit, X), reading]


def cases(folder: Path) -> dict[str, tuple[dict, Path]]:
    """Write the data. Each case has the model's parameters, and its file."""
    both, fine, random = cortex("10k", ("left", "right")), cortex("32k"), np.random.default_rng(1)
    paper = write_cohort(folder / "paper.npy", fine, 491)
    X = np.load(paper)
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
    for name, array in arrays.items():
        np.save(folder / name, array)
    table = {
        "Paper's size, default": ({"mesh": fine}, "paper"),
        "Paper's size, default, weak signal": ({"mesh": fine}, "weak"),
        "Paper's size, fixed width": ({"mesh": fine, "alpha": ALPHA}, "paper"),
        "Paper's size, fixed width, 10% missing": ({"mesh": fine, "alpha": ALPHA}, "holed"),
        "Realistic, 10 components": ({"n_components": 10, "mesh": both}, "realistic"),
        "100 subjects of about 15 points": ({"mesh": both}, "points"),
        "50 subjects on one side of fsaverage5, fixed, adaptive": (
            {"mesh": left, "fwhm": 20, "penalty": "adaptive"},
            "focal",
        ),
    }
    return {case: (options, folder / f"{name}.npy") for case, (options, name) in table.items()}


def one_fit(source: Path, options: dict, path: Path) -> list[float]:
    """Fit in a new process with the package in a folder. Return seconds, peak GB and the widths."""
    command = [sys.executable, "-I", Path(__file__).with_name("one_fit.py"), source, path]
    return json.loads(subprocess.check_output(command, input=pickle.dumps(options)))


def main() -> None:
    """Take medians of three rounds. Default fits alternate with the release's."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = released(RELEASE, Path(name))
        jobs = cases(folder)
        rounds = [cold(yardsticks, cortex("32k"), folder / "paper.npy")[0] for _ in range(REPEATS)]
        unit, pca, reading = np.median(rounds, axis=0)
        for case, job in jobs.items():
            sources = (ROOT, folder) if "default" in case or "Realistic" in case else (ROOT,)
            new, *old = np.median(
                [[one_fit(s, *job) for s in sources] for _ in range(REPEATS)], axis=0
            )
            rows.append({"Job": case, "Seconds": f"{new[0]:.1f}", "Peak GB": f"{new[1]:.2f}"})
            for each in old:
                print(
                    f"{case}: {new[0] / unit:.2f} times one component by Algorithm 1 in SciPy; "
                    f"0.2.0 {each[0] / unit:.2f}. "
                    f"Widths {new[2:].round(1)}; 0.2.0 {each[2:].round(1)}",
                    flush=True,
                )
    others = {"Paper's size, scikit-learn's PCA": pca, "Paper's size, reading GIFTI files": reading}
    publish("speed", rows + [{"Job": job, "Seconds": f"{s:.1f}"} for job, s in others.items()])
