"""What a worker does for one subject: read each run, and pool their correlations."""

import hashlib
import os
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.connectivity.cleaning import LEAST_FRAMES, Cleaner, Cleaning
from nilearn_smfpca.connectivity.confounds import (
    as_table,
    kept_frames,
    load_confounds,
    load_seed_series,
    per_frame,
    steady_frames,
)
from nilearn_smfpca.connectivity.correlation import clean_seeds, correlate, has_signal
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.seeds import Seed
from nilearn_smfpca.connectivity.voxels import series_at, structure_series
from nilearn_smfpca.formats.contents import Maps, Part, SomeVertices
from nilearn_smfpca.formats.files import file_stamp
from nilearn_smfpca.formats.sidecars import sidecar_t_r, sidecars_of
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import first_file, read_maps
from nilearn_smfpca.inputs.placing import match_parts

_FEW_DEGREES_OF_FREEDOM = 15  # with fewer, the standard error of Fisher's z exceeds 0.25
_PLACEHOLDER_T_R = 1.0
_NO_CLEANING = Cleaning(False, None, None)

# Each seed's correlations, (n_seeds, n_vertices), and each run's warnings.
Outcome = tuple[FloatArray, list[list[str]]]


@dataclass(frozen=True)
class Job:
    """What is the same for all subjects. The seed named None yields to a run's own series."""

    geometry: Geometry
    seeds: dict[Hashable, Seed | None]
    cleaning: Cleaning


@cache
def code_version() -> str:
    """Identify this release and its source, so that no correction meets an older cached map."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{__version__}+{digest.hexdigest()[:16]}"


def input_stamps(runs: list[Run]) -> list[tuple[str, int, int]]:
    """Identify the present version of every file that the runs name, and of their sidecars."""
    images = [run.img for run in runs]
    images += [each for pair in images if isinstance(pair, Mapping) for each in pair.values()]
    tables = [each for run in runs for each in (run.confounds, run.seed_series)]
    image_files, table_files = (
        [Path(each).expanduser() for each in sources if isinstance(each, str | os.PathLike)]
        for sources in (images, tables)
    )
    sidecars = [each for path in image_files for each in sidecars_of(path)]
    return [file_stamp(path) for path in image_files + table_files + sidecars]


def process(
    compute: Callable[..., Outcome], job: Job, runs: list[Run], name: str
) -> tuple[FloatArray, list[str]]:
    """Call the cached :func:`seed_maps`, and say whom each warning concerns."""
    with about(name):
        key = code_version(), input_stamps(runs)
    values, notes = compute(job, runs, key, name)
    named = [f"{_run_name(name, i, runs)}: {note}" for i, own in enumerate(notes) for note in own]
    return np.array(values), named


def seed_maps(job: Job, runs: list[Run], key: object, name: str) -> Outcome:
    """Correlate the concatenated, standardized runs. ``key`` only serves the cache."""
    total, weight = np.zeros((len(job.seeds), job.geometry.n_vertices)), 0
    notes: list[list[str]] = [[] for _ in runs]
    empty = [index for index, run in enumerate(runs) if _is_empty(run)]
    for index, run in enumerate(runs):
        with about(_run_name(name, index, runs)):
            if index in empty and len(empty) < len(runs):
                notes[index].append("It is left out, as censoring leaves no frames to correlate.")
                continue
            correlations, n_kept = _correlate_run(job, run, notes[index].append)
        total += (n_kept - 1) * correlations
        weight += n_kept - 1
    return np.clip(total / weight, -1, 1), notes


def _run_name(subject: str, index: int, runs: list[Run]) -> str:
    """Name a run as its file is, or else by its place in the list."""
    if len(runs) == 1:
        return subject
    file = first_file(runs[index].img)
    return f"{subject}, {os.path.basename(file)}" if file else f"{subject}, run {index}"


def _is_empty(run: Run) -> bool:
    if run.sample_mask is None:
        return False
    mask = np.asarray(run.sample_mask)
    return bool((mask.sum() if mask.dtype == bool else mask.size) < LEAST_FRAMES)


def _correlate_run(job: Job, run: Run, warn: Callable[[str], None]) -> tuple[FloatArray, int]:
    maps = read_maps(run.img)
    pieces = _pieces(match_parts(maps, job.geometry))
    n_frames = pieces[0][0].shape[1]
    kept = kept_frames(run.sample_mask, n_frames)
    table = None if run.confounds is None else as_table(run.confounds)
    if table is not None:
        steady = steady_frames(per_frame(table, "The confounds", n_frames)[1], kept)
        kept = kept if steady is None else steady
    confounds = load_confounds(table, n_frames, kept, warn)
    cleaning = _NO_CLEANING if run.denoised else job.cleaning
    if cleaning != job.cleaning:
        warn("It is denoised already, so it is not detrended or filtered again.")
    t_r = _repetition_time(run, maps, warn) if cleaning.filters else None
    cleaner = Cleaner(cleaning, confounds, kept, t_r)
    if cleaner.freedom < _FEW_DEGREES_OF_FREEDOM:
        warn(
            f"About {max(cleaner.freedom, 0):.0f} degrees of freedom are left of {n_frames} frames "
            f"({len(kept)} kept, {confounds.shape[1]} confounds), so the map is mostly noise. Use "
            "fewer confounds or a wider band, censor less, or leave this run out."
        )

    seeds = np.empty((cleaner.n_frames, len(job.seeds)))
    for column, (name, seed) in zip(seeds.T, job.seeds.items(), strict=True):
        with about("" if name is None else f"Seed {name!r}"):
            if run.seed_series is not None and (name is None or seed is None):
                series = load_seed_series(run.seed_series, n_frames, kept)
            else:
                series = _mean_series(seed, maps, pieces, kept, warn)
            column[:] = clean_seeds(series[None], cleaner)[:, 0]
            if np.isnan(column).any():
                raise ValueError(
                    "Cleaning leaves nothing of the seed's signal. Is it among the confounds?"
                )
    correlations = np.full((len(job.seeds), job.geometry.n_vertices), np.nan)
    for series, vertices in pieces:
        correlations[:, vertices] = correlate(series, seeds, cleaner)
    return correlations, len(kept)


def _pieces(parts: Mapping[str, Part]) -> list[tuple[AnyArray, IntArray]]:
    """Pair each hemisphere's series, uncopied, with the numbers of their vertices."""
    pieces, start = [], 0
    for part in parts.values():
        if isinstance(part, SomeVertices):
            pieces.append((part.values, start + part.vertices))
        else:
            pieces.append((part, start + np.arange(len(part))))
        start += len(part)
    return pieces


def _mean_series(
    seed: Seed | None,
    run: Maps,
    pieces: list[tuple[AnyArray, IntArray]],
    kept: IntArray,
    warn: Callable[[str], None],
) -> FloatArray:
    """Average the members of a seed that have a signal."""
    if seed is None:
        raise ValueError("There is no seed. Give the mapper one, or each Run a seed_series.")
    seed = seed.placed_in(run)
    groups = [series[seed.vertices[vertices]] for series, vertices in pieces]
    groups += [structure_series(run, name) for name in seed.structures]
    if len(seed.voxels) and not run.voxels and seed.vertices.any():
        warn(f"The seed's {len(seed.voxels)} voxels are left out, as the run has only the cortex.")
    elif len(seed.voxels):
        groups.append(series_at(run, seed.voxels))
    members = np.vstack(groups)
    valid = has_signal(members.take(kept, axis=1))
    if not valid.any():
        raise ValueError(
            "None of the seed's vertices or voxels has a signal: all are constant or not finite, "
            "as inside the medial wall. Choose another seed, or leave this subject out."
        )
    with np.errstate(invalid="ignore", over="ignore"):  # censored frames may hold anything
        return members[valid].mean(axis=0, dtype=float)


def _repetition_time(run: Run, maps: Maps, warn: Callable[[str], None]) -> float | None:
    """Take the user's word, or else the sidecar's, or else the header's."""
    if run.t_r is not None:
        return run.t_r
    stated, header = sidecar_t_r(run.img), maps.t_r
    if stated is None and header == _PLACEHOLDER_T_R:
        warn(
            "The filter uses the header's repetition time of 1 s, which is also what programs "
            "write when they do not know it. Give t_r to confirm or correct it."
        )
    if stated and header and header != _PLACEHOLDER_T_R and abs(header / stated - 1) > 1e-3:
        warn(
            f"The header's repetition time is {header:g} s, but the sidecar's is {stated:g} s, "
            "which the filter uses. Give t_r to settle it."
        )
    return stated or header
