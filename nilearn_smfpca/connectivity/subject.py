"""What a worker does for one subject: read each run once, and pool their correlations."""

import hashlib
import os
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nilearn_smfpca._checks import about, collected, warn
from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.connectivity.cleaning import (
    LEAST_FRAMES,
    Cleaner,
    Cleaning,
    clean_seeds,
    correlate,
    correlate_with_halves,
    has_signal,
)
from nilearn_smfpca.connectivity.confounds import (
    as_table,
    kept_frames,
    load_confounds,
    load_seed_series,
    per_frame,
    steady_frames,
)
from nilearn_smfpca.connectivity.runs import Run, displacement_of
from nilearn_smfpca.connectivity.seeds import Seed, series_at, structure_series
from nilearn_smfpca.connectivity.volumes import sample_run
from nilearn_smfpca.formats.contents import Maps, Part, SomeVertices
from nilearn_smfpca.formats.files import file_stamp
from nilearn_smfpca.formats.sidecars import brain_mask_of, sidecar_t_r, sidecars_of
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import first_file, match_parts, read_maps

_FEW_DEGREES_OF_FREEDOM = 15  # with fewer, the standard error of Fisher's z exceeds 0.25
_PLACEHOLDER_T_R = 1.0
_NO_CLEANING = Cleaning(False, None, None)
AMOUNTS = ("n_runs", "frames_kept", "minutes_kept", "mean_fd")
_UNEVEN = 0.1  # a half of whole runs may hold this much more, or less, than 0.5 of the frames


@dataclass(frozen=True)
class Job:
    """What is the same for all subjects. The seed named None yields to a run's own series."""

    geometry: Geometry
    seeds: dict[Hashable, Seed | None]
    cleaning: Cleaning
    wants_halves: bool
    mask: Region | None  # if it is a volume


class CleanedRun:
    """A run's vertices, seeds and confounds, and the frames that are kept."""

    def __init__(self, job: Job, run: Run) -> None:
        self._n_vertices = job.geometry.n_vertices
        maps = read_maps(run.img)
        if maps.volume is None:
            self._pieces = _pieces(match_parts(maps, job.geometry))
        n_frames = self._pieces[0][0].shape[1] if maps.volume is None else maps.volume.n_maps
        self.kept = kept_frames(run.sample_mask, n_frames)
        table = None if run.confounds is None else as_table(run.confounds)
        if table is not None:
            steady = steady_frames(per_frame(table, "The confounds", n_frames)[1], self.kept)
            self.kept = self.kept if steady is None else steady
        self._confounds = load_confounds(table, n_frames, self.kept)
        self._displacement = displacement_of(replace(run, confounds=table))

        self._cleaning = _NO_CLEANING if run.denoised else job.cleaning
        if self._cleaning != job.cleaning:
            warn("It is denoised already, so it is not detrended or filtered again.")
        self.t_r = _repetition_time(run, maps, self._cleaning.filters)
        self._cleaner = Cleaner(self._cleaning, self._confounds, self.kept, self.t_r)
        if self._cleaner.freedom < _FEW_DEGREES_OF_FREEDOM:
            warn(
                f"About {max(self._cleaner.freedom, 0):.0f} degrees of freedom are left of "
                f"{n_frames} frames ({len(self.kept)} kept, {self._confounds.shape[1]} confounds), "
                "so the map is mostly noise. Use fewer confounds or a wider band, censor less, or "
                "leave this run out."
            )

        voxels: dict[Hashable, AnyArray] = {}
        if maps.volume is not None:
            wanted = {name: seed.voxels_of(maps.volume) for name, seed in job.seeds.items() if seed}
            found = {name: each for name, each in wanted.items() if each is not None}
            seeds = list(found.values())
            maps, members = sample_run(maps, job.geometry, seeds, job.mask, self.kept)
            voxels = dict(zip(found, members, strict=True))
            self._pieces = _pieces(maps.parts)

        self._seeds = {}
        for name, seed in job.seeds.items():
            with about(seed_name(name)):
                if run.seed_series is not None and (name is None or seed is None):
                    self._seeds[name] = load_seed_series(run.seed_series, n_frames, self.kept)
                elif name in voxels:
                    self._seeds[name] = _mean_series(voxels[name], self.kept)
                else:
                    self._seeds[name] = _mean_series(_members(seed, maps, self._pieces), self.kept)

    def motion(self, frames: IntArray) -> FloatArray:
        """Return the known displacements in the part of the run that these frames stand for."""
        if self._displacement is None:
            return np.empty(0)
        start = 0 if frames[0] == self.kept[0] else frames[0]
        stop = None if frames[-1] == self.kept[-1] else frames[-1] + 1
        values = self._displacement[start:stop]
        return values[np.isfinite(values)]

    def correlations(self, halves: Sequence[IntArray] = ()) -> FloatArray:
        """Return (n_seeds, n_vertices) values for the run, then for any halves of its frames."""
        cleaners = [self._cleaner]
        cleaners += [Cleaner(self._cleaning, self._confounds, each, self.t_r) for each in halves]
        seeds = [self._cleaned_seeds(cleaner) for cleaner in cleaners]
        found = np.full((len(cleaners), len(self._seeds), self._n_vertices), np.nan)
        for series, vertices in self._pieces:
            if halves:
                found[..., vertices] = correlate_with_halves(series, seeds, cleaners)
            else:
                found[..., vertices] = correlate(series, seeds[0], self._cleaner)
        return found

    def _cleaned_seeds(self, cleaner: Cleaner) -> FloatArray:
        seeds = clean_seeds(np.array(list(self._seeds.values())), cleaner)
        for name, column in zip(self._seeds, seeds.T, strict=True):
            if np.isnan(column).any():
                with about(seed_name(name)):
                    raise ValueError(
                        "Cleaning leaves nothing of the seed's signal. Is it among the confounds?"
                    )
        return seeds


def seed_name(name: Hashable) -> str:
    """Name one of several seeds for a message."""
    return "" if name is None else f"Seed {name!r}"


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


def _members(seed: Seed | None, run: Maps, pieces: list[tuple[AnyArray, IntArray]]) -> FloatArray:
    """Return the series of a seed's vertices, and of its voxels in a CIFTI file."""
    if seed is None:
        raise ValueError("There is no seed. Give the mapper one, or each Run a seed_series.")
    seed = seed.placed_in(run)
    groups = [series[seed.vertices[vertices]] for series, vertices in pieces]
    groups += [structure_series(run, name) for name in seed.structures]
    if len(seed.voxels) and not run.voxels and seed.vertices.any():
        warn(f"The seed's {len(seed.voxels)} voxels are left out, as the run has only the cortex.")
    elif len(seed.voxels):
        groups.append(series_at(run, seed.voxels))
    return np.vstack(groups)


def _mean_series(members: AnyArray, kept: IntArray) -> FloatArray:
    """Average the members of a seed that have a signal."""
    valid = has_signal(members.take(kept, axis=1))
    if not valid.any():
        raise ValueError(
            "None of the seed's vertices or voxels has a signal: all are constant or not finite, "
            "as in the medial wall or outside the brain. Choose another seed, or leave this "
            "subject out."
        )
    with np.errstate(invalid="ignore", over="ignore"):  # censored frames may hold anything
        return members[valid].mean(axis=0, dtype=float)


def _repetition_time(run: Run, maps: Maps, is_needed: bool) -> float | None:
    """Take the user's word, or else the sidecar's, or else the header's."""
    if run.t_r is not None:
        return run.t_r
    stated, header = sidecar_t_r(run.img), maps.t_r
    if not is_needed:
        return stated or header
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


class Pooled(NamedTuple):
    """Each seed's correlations, (n_seeds, n_vertices), and the data that they rest on."""

    values: FloatArray
    n_runs: int
    n_frames: int
    seconds: float
    displacement: FloatArray  # of the censored frames too

    @property
    def amounts(self) -> dict[str, float]:
        """The columns that a cohort table gains."""
        mean_fd = float(self.displacement.mean()) if self.displacement.size else np.nan
        values = self.n_runs, self.n_frames, self.seconds / 60, mean_fd
        return dict(zip(AMOUNTS, values, strict=True))


class Outcome(NamedTuple):
    """What a subject's runs give."""

    whole: Pooled
    halves: list[Pooled]  # the earlier and the later, if they are wanted and possible
    why_no_halves: str
    notes: list[list[str]]  # each run's warnings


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
    masks = list(filter(None, map(brain_mask_of, image_files)))
    return [file_stamp(path) for path in image_files + table_files + sidecars + masks]


def process(
    compute: Callable[..., Outcome], job: Job, runs: list[Run], name: str
) -> tuple[Outcome, list[str]]:
    """Call the cached :func:`seed_maps`, and say whom each warning concerns."""
    with about(name):
        key = code_version(), input_stamps(runs)
    outcome = compute(job, runs, key, name)
    notes = enumerate(outcome.notes)
    return outcome, [f"{_run_name(name, i, runs)}: {note}" for i, own in notes for note in own]


def seed_maps(job: Job, runs: list[Run], key: object, name: str) -> Outcome:
    """Correlate the concatenated, standardized runs. ``key`` only serves the cache."""
    notes: list[list[str]] = [[] for _ in runs]
    empty = [index for index, run in enumerate(runs) if _is_empty(run)]

    def opened() -> Iterator[tuple[int, CleanedRun]]:
        for index, run in enumerate(runs):
            if index in empty and len(empty) < len(runs):
                notes[index].append("It is left out, as censoring leaves no frames to correlate.")
                continue
            with about(_run_name(name, index, runs)), collected() as caught:
                series = CleanedRun(job, run)
            notes[index] += map(str, caught)
            yield index, series
            del series

    # Where the halves part is known only once all runs are open. Otherwise one is held at a time.
    everything: Iterable[tuple[int, CleanedRun]] = opened()
    n_earlier = 0  # how many of the frames to come belong to the first half
    if job.wants_halves:
        everything = list(everything)
        n_earlier = _middle([len(series.kept) for _, series in everything])

    whole, earlier, later, reason = [], [], [], ""
    for index, series in everything:
        parts = []
        if 0 < n_earlier < len(series.kept):
            try:
                parts = _correlated(series, np.split(series.kept, [n_earlier]))
            except ValueError as error:
                reason = f"{name}: half of the scan is too short for a map. {error}"
        with about(_run_name(name, index, runs)):
            parts = parts or _correlated(series, [])
        whole.append(parts[0])
        if len(parts) > 1:
            earlier.append(parts[1])
            later.append(parts[2])
        else:
            (earlier if n_earlier > 0 else later).append(parts[0])
        n_earlier -= len(series.kept)
        del series
    halves = [_together(earlier), _together(later)] if job.wants_halves and not reason else []
    return Outcome(_together(whole), halves, reason, notes)


def _correlated(series: CleanedRun, halves: list[IntArray]) -> list[Pooled]:
    return [
        Pooled(values, 1, len(frames), len(frames) * (series.t_r or np.nan), series.motion(frames))
        for values, frames in zip(series.correlations(halves), [series.kept, *halves], strict=True)
    ]


def _together(parts: list[Pooled]) -> Pooled:
    """Average the correlations as concatenation would."""
    values, n_runs, n_frames, seconds, motion = zip(*parts, strict=True)
    mean = np.clip(np.average(values, axis=0, weights=np.array(n_frames) - 1), -1, 1)
    return Pooled(mean, sum(n_runs), sum(n_frames), sum(seconds), np.concatenate(motion))


def _middle(counts: list[int]) -> int:
    """Part the frames between two runs if that is about even, and else in the middle."""
    ends = np.cumsum(counts)
    nearest = ends[np.abs(ends - ends[-1] / 2).argmin()]
    return int(nearest if abs(nearest / ends[-1] - 0.5) <= _UNEVEN else ends[-1] // 2)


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
