"""What a worker does for one subject: read each run, and pool their correlations."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca._version import __version__
from nilearn_smfpca.connectivity.cleaning import LEAST_FRAMES
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.connectivity.series import Job, Series
from nilearn_smfpca.formats.files import file_stamp
from nilearn_smfpca.formats.sidecars import brain_mask_of, sidecars_of
from nilearn_smfpca.inputs.images import first_file

AMOUNTS = ("n_runs", "frames_kept", "minutes_kept", "mean_fd")
_UNEVEN = 0.1  # a half of whole runs may hold this much more, or less, than 0.5 of the frames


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

    def opened() -> Iterator[tuple[int, Series]]:
        for index, run in enumerate(runs):
            if index in empty and len(empty) < len(runs):
                notes[index].append("It is left out, as censoring leaves no frames to correlate.")
                continue
            with about(_run_name(name, index, runs)):
                yield index, Series(job, run, notes[index].append)

    # Where the halves part is known only once all runs are open. Otherwise one is held at a time.
    everything: Iterable[tuple[int, Series]] = opened()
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
                reason = f"{name}: half of the data is too little for a map. {error}"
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


def _correlated(series: Series, halves: list[IntArray]) -> list[Pooled]:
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
