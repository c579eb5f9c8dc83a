"""The time of one seed map, against that of reading its file, on one thread."""

import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti
from threadpoolctl import threadpool_limits

from benchmarks.common import allocated, cortex, publish, timed
from benchmarks.plain_cleaning import plain_seed_map, scrubbed
from nilearn_smfpca import RSFCMapper, Run
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.inputs.geometry import as_geometry

N_CORTEX, N_VOXELS, N_FRAMES, T_R, REPEATS = 29706, 31870, 1200, 0.72, 3
DETREND = {"detrend": True, "t_r": T_R}
CLEANINGS = {"detrending": DETREND, "band-pass": DETREND | {"high_pass": 0.009, "low_pass": 0.08}}


def simulate(n_series: int, n_frames: int, random: np.random.Generator) -> np.ndarray:
    """Make float32 noise of SD 50 around 10,000, under drifts of 40 times that size."""
    times = np.linspace(-1, 1, n_frames, dtype=np.float32)
    drifts = np.array([times, times**2, np.exp(-9 * (times + 1))])
    series = 50 * random.standard_normal((n_series, n_frames), dtype=np.float32)
    series += 10_000 + 2000 * random.standard_normal((n_series, 3), dtype=np.float32) @ drifts
    return series


def write_files(folder: Path, series: np.ndarray, n_vertices: int) -> dict:
    """Write one run as a dtseries of the HCP's size, and its cortex as a GIFTI pair."""
    inside, pair = np.arange(n_vertices) < N_CORTEX, {}
    left, right = (cifti2.BrainModelAxis.from_mask(inside, f"cortex_{s}") for s in HEMISPHERES)
    box = np.arange(32**3).reshape(32, 32, 32) < N_VOXELS
    axes = cifti2.SeriesAxis(0, T_R, N_FRAMES), left + right + left.from_mask(box, affine=np.eye(4))
    cifti2.Cifti2Image(series.T, axes).to_filename(folder / "rest.dtseries.nii")
    for index, side in enumerate(HEMISPHERES):
        frames = np.zeros((N_FRAMES, n_vertices), np.float32)
        frames[:, inside] = series[index * N_CORTEX :][:N_CORTEX].T
        pair[side] = folder / f"{side}.func.gii"
        gifti.GiftiImage(darrays=list(map(gifti.GiftiDataArray, frames))).to_filename(pair[side])
    return {"CIFTI": folder / "rest.dtseries.nii", "GIFTI pair": pair}


def floor(source: Path | dict) -> None:
    """Read with nibabel, and take one product and one sum of squares over the cortex."""
    if isinstance(source, dict):
        parts = [np.array([a.data for a in nib.load(path).darrays]) for path in source.values()]
    else:
        parts = [np.asarray(nib.load(source, mmap=False).dataobj)[:, : 2 * N_CORTEX]]
    for frames in parts:
        frames[:, 0] @ frames, np.einsum("ij,ij->j", frames, frames)


def median_seconds(*calls) -> np.ndarray:
    """Time some calls in turn, again and again."""
    return np.median([[timed(call) for call in calls] for _ in range(REPEATS)], axis=0)


def against_the_floor(files: dict, series: np.ndarray, meshes: dict, random) -> list[dict]:
    """Time each format and cleaning, and check some vertices against plain SciPy."""
    confounds, rows = random.normal(size=(N_FRAMES, 24)).cumsum(axis=0), []
    order = np.arange(2 * len(meshes["left"][0]))
    seeds = {index: order // 300 == index for index in range(10)}
    some, mean = slice(300, N_CORTEX, 50), series[:300].mean(axis=0, dtype=float)
    for kind, source in files.items():
        for name, cleaning in CLEANINGS.items():
            mapper = RSFCMapper(seeds[0], mesh=meshes, fisher_z=False, output="array", **cleaning)
            mapper.fit()
            masks = [np.arange(N_FRAMES), scrubbed(N_FRAMES, random)]
            for kept in masks if kind == "CIFTI" else [masks[name == "band-pass"]]:
                one = partial(mapper.transform, [Run(source, confounds, kept)])
                ten = partial(mapper.transform_seeds, *one.args, seeds)
                read, first, all_ten = median_seconds(partial(floor, source), one, ten)
                expected = plain_seed_map(series[some].T, mean, confounds, kept, **cleaning)
                rows.append(
                    {
                        "File": kind,
                        "Cleaning": name + ", 10% censored" * (len(kept) < N_FRAMES),
                        "Seconds": f"{first:.2f}",
                        "Times reading the file once": f"{first / read:.2f}",
                        "Ten seeds / one": f"{all_ten / first:.2f}",
                        "Allocated GB": f"{allocated(one):.2f}",
                        "Largest error in r": f"{np.abs(one()[0, some] - expected).max():.0e}",
                    }
                )
    return rows


def growth(cleaning: dict, random: np.random.Generator) -> np.ndarray:
    """Return how time and allocated memory grow from 1,200 to 12,000 frames on fsaverage5."""
    geometry, calls = as_geometry("fsaverage5"), []
    mapper = RSFCMapper(100, radius=10, mesh="fsaverage5", **cleaning).fit()
    for n_frames in (N_FRAMES, 10 * N_FRAMES):
        img = geometry.image(simulate(geometry.n_vertices, n_frames, random).T)
        run = Run(img, random.normal(size=(n_frames, 24)), scrubbed(n_frames, random))
        calls.append(partial(mapper.transform, [run]))
    short, long = np.c_[median_seconds(*calls), [allocated(call) for call in calls]]
    return long / short


def main() -> None:
    """Publish medians of three interleaved rounds."""
    random, meshes = np.random.default_rng(0), cortex("32k", HEMISPHERES)
    series = simulate(2 * N_CORTEX + N_VOXELS, N_FRAMES, random)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        files = write_files(Path(folder), series, len(meshes["left"][0]))
        publish("mapper", against_the_floor(files, series, meshes, random))
        ratios = {name: growth(cleaning, random) for name, cleaning in CLEANINGS.items()}
    rows = [
        {"Cleaning": name, "Time": f"{seconds:.1f}", "Allocated memory": f"{memory:.1f}"}
        for name, (seconds, memory) in ratios.items()
    ]
    publish("mapper_growth", rows)
