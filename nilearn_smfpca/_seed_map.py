"""What a worker does for one subject: read each run, and pool their correlations."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._correlation import Cleaning, cleaning_matrix, correlate
from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.io.confounds import kept_frames, load_confounds
from nilearn_smfpca.io.files import file_stamp
from nilearn_smfpca.io.geometry import Geometry
from nilearn_smfpca.io.images import on_geometry, read_maps
from nilearn_smfpca.io.runs import Run
from nilearn_smfpca.io.subjects import about


@dataclass(frozen=True)
class Job:
    """What is the same for all subjects."""

    geometry: Geometry
    seed: BoolArray
    cleaning: Cleaning


def process(
    compute: Callable[..., FloatArray], job: Job, runs: list[Run], index: int, progress: int
) -> FloatArray:
    """Call the cached :func:`seed_map`. ``progress`` is the number of subjects, or 0 for quiet."""
    name = f"Subject {index}"
    sources = [each for run in runs for each in (run.img, run.confounds)]
    sources += [each for pair in sources if isinstance(pair, Mapping) for each in pair.values()]
    with about(name):
        stamps = [file_stamp(each) for each in sources if isinstance(each, str | os.PathLike)]
    values = np.array(compute(job, runs, stamps, name))
    if progress:
        print(f"[RSFCMapper] subject {index + 1} of {progress} done", flush=True)
    return values


def seed_map(job: Job, runs: list[Run], stamps: object, name: str) -> FloatArray:
    """Correlate the concatenated, standardized runs. ``stamps`` only keys the cache."""
    total, freedom = np.zeros(job.geometry.n_vertices), 0
    for index, run in enumerate(runs):
        with about(name if len(runs) == 1 else f"{name}, run {index}"):
            correlations, n_kept = _correlate_run(job, run)
        total += (n_kept - 1) * correlations
        freedom += n_kept - 1
    return np.clip(total / freedom, -1, 1)


def _correlate_run(job: Job, run: Run) -> tuple[FloatArray, int]:
    maps = read_maps(run.img)
    series = on_geometry(maps, job.geometry)
    kept = kept_frames(run.sample_mask, series.shape[1])
    confounds = load_confounds(run.confounds, series.shape[1])
    matrix = cleaning_matrix(
        job.cleaning, confounds, kept, maps.t_r if run.t_r is None else run.t_r
    )
    return correlate(series, matrix, kept, job.seed), len(kept)
