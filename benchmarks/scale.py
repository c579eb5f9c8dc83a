"""Time and memory for many subjects and for large meshes."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import allocated, cold, cortex, joined, publish, timed, write_cohort
from nilearn_smfpca import SMFPCA, RSFCMapper, datasets, save_surface_image
from nilearn_smfpca.inputs.subjects import locate

LEFT, BOTH = ("left",), ("left", "right")
CASES = [
    ("32k", LEFT, 491, float, False),
    ("32k", LEFT, 4910, float, False),
    ("10k", BOTH, 2000, np.float32, True),
    ("10k", BOTH, 20000, np.float32, True),
    ("32k", BOTH, 491, float, False),
    ("164k", BOTH, 491, float, False),
]


def fit(meshes: dict, path: Path, mapped: bool, fwhm: float | None) -> float:
    """Time one fit."""
    return timed(SMFPCA(mesh=meshes, fwhm=fwhm).fit, np.load(path, "r" if mapped else None))


def map_cohort(path: Path, n_subjects: int) -> float:
    """Time the seed maps of a cohort that repeats one file."""
    mapper = RSFCMapper(100, radius=10, mesh="fsaverage5", detrend=True, n_jobs=2)
    return timed(mapper.fit_transform, [path] * n_subjects)


def main() -> None:
    """Run each case in a new process."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for size, sides, n, dtype, mapped in CASES:
            meshes = cortex(size, sides)
            path = write_cohort(Path(folder, "X.npy"), meshes, n, dtype)
            fixed = cold(fit, meshes, path, mapped, 8)[0]
            automatic, peak = cold(fit, meshes, path, mapped, None)
            own = cold(allocated, fit, meshes, path, mapped, None)[0] if mapped else None
            rows.append(
                {
                    "Subjects": f"{n:,}",
                    "Vertices": f"{joined(meshes).n_vertices:,}",
                    "X (GB)": f"{path.stat().st_size / 1e9:.2f}" + ", mapped" * mapped,
                    "Fixed width (s)": f"{fixed:.1f}",
                    "Automatic (s)": f"{automatic:.1f}",
                    "Peak GB": f"{peak:.2f}" + (f" ({own:.2f} allocated)" if mapped else ""),
                }
            )
        publish("scale", rows)

        series = datasets.make_resting_state(1, n_frames=652).imgs[0]
        (path,) = save_surface_image(series, Path(folder, "rest.dscalar.nii"))
        jobs = [(f"RSFCMapper, {n} files, n_jobs=2", map_cohort, path, n) for n in (10, 200)]
        mesh, random = joined(cortex("32k")), np.random.default_rng(0)
        points = random.choice(mesh.coords, 100_000) + random.normal(size=(100_000, 3))
        jobs.append(("Projecting 100,000 points onto the 32k mesh", timed, locate, mesh, points))
        results = [(name, *cold(*call)) for name, *call in jobs]
    rows = [{"Job": n, "Seconds": f"{s:.1f}", "Peak GB": f"{peak:.2f}"} for n, s, peak in results]
    publish("other_jobs", rows)
