"""Meshes, simulated cohorts, cold processes and result tables."""

import io
import multiprocessing
import os
import re
import subprocess
import sys
import time
import tracemalloc
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca import clear_cache
from nilearn_smfpca.core.dataset import selection
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.fem.smoother import Regression, alpha_for_width
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.inputs.geometry import as_geometry

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("SMFPCA_TEST_DATA", ROOT.parent / "shared" / "data"))
RESULTS = ROOT / "doc" / "results"


def cortex(size: str, sides: tuple[str, ...] = ("left",)) -> dict[str, tuple]:
    """Return "10k", "32k" or "164k" meshes. Without the HCP files, 41k stands in for 32k."""
    meshes = {}
    for side in sides:
        hcp = (
            DATA / "hcp_fslr32k" / f"S1200.{side[0].upper()}.midthickness_MSMAll.32k_fs_LR.surf.gii"
        )
        use_hcp = size == "32k" and hcp.exists()
        mesh = as_geometry({side: hcp if use_hcp else "fsaverage5"}).joined
        for _ in range(0 if use_hcp else ["10k", "32k", "164k"].index(size)):
            mesh = mesh.subdivide()
        meshes[side] = (mesh.coords, mesh.faces)
    return meshes


def joined(meshes: dict[str, tuple]) -> Mesh:
    """Join the hemispheres."""
    return as_geometry(meshes).joined


def write_cohort(path: Path, meshes: dict[str, tuple], n: int, dtype: type = float) -> Path:
    """Simulate 20 smooth modes whose sizes decay by 0.85 from 0.5, under unit white noise."""
    random, coords = np.random.default_rng(0), joined(meshes).coords
    waves = np.cos(coords @ random.normal(0, 1 / 25, (3, 20)) + random.uniform(0, 2 * np.pi, 20))
    modes = np.linalg.qr(waves)[0].T * np.sqrt(len(coords)) * 0.5 * 0.85 ** np.arange(20)[:, None]
    X = np.lib.format.open_memmap(path, "w+", dtype, (n, len(coords)))
    for rows in np.array_split(np.arange(n), 1 + n // 100):
        X[rows] = random.normal(size=(len(rows), 20)) @ modes + random.normal(size=X[rows].shape)
    X.flush()
    return path


def realistic_cohort(meshes: dict[str, tuple], n: int = 250, n_modes: int = 120) -> np.ndarray:
    """Simulate modes of mixed widths whose variances fall as 1 / k, under correlated noise."""
    random, mesh = np.random.default_rng(0), joined(meshes)
    ones = np.ones(mesh.n_vertices)
    regression = Regression(Surface.of(mesh), selection(ones > 0), ones)

    def fields(count: int, fwhm: float) -> np.ndarray:
        smoother = regression.smoother(float(alpha_for_width(np.array(fwhm), regression.density)))
        smooth = smoother.solve(random.normal(size=(count, len(ones))))
        return smooth / smooth.std(axis=1, keepdims=True)

    modes = random.permutation(np.vstack([fields(n_modes // 4, w) for w in (10, 18, 35, 70)]))
    scores = random.normal(size=(n, n_modes)) * 0.12 / np.sqrt(1 + np.arange(n_modes))
    return 2.5 + scores @ modes + 0.25 * fields(n, 6) + 0.1 * random.normal(size=(n, len(ones)))


def timed(function: Callable[..., Any], *args: Any) -> float:
    """Return the seconds that one call takes."""
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def cold(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """Call in a new process. Return the result and the process's peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *args).result()


def _with_peak(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    result = function(*args)
    if sys.platform != "linux":
        return result, float("nan")
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return result, int(peak[1]) * 1024 / 1e9


def allocated(function: Callable[..., Any], *args: Any) -> float:
    """Return the most GB that a call allocates. Pages of a mapped file do not count."""
    clear_cache()
    tracemalloc.start()
    function(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e9


def publish(name: str, rows: list[dict[str, Any]]) -> None:
    """Print a table, and store it for the documentation."""
    table = pd.DataFrame(rows).fillna("")
    print(f"\n{name}\n{table.to_string(index=False)}", flush=True)
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / f"{name}.csv", index=False)


def released(commit: str, folder: Path) -> Path:
    """Take the package of an earlier release from git, into a folder."""
    command = ["git", "archive", "--format=zip", commit, "nilearn_smfpca"]
    zipfile.ZipFile(io.BytesIO(subprocess.check_output(command, cwd=ROOT))).extractall(folder)
    return folder
