"""One run, read once and ready to be correlated over any of its frames."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray, FloatArray, IntArray
from nilearn_smfpca.connectivity.cleaning import Cleaner, Cleaning
from nilearn_smfpca.connectivity.confounds import (
    as_table,
    kept_frames,
    load_confounds,
    load_seed_series,
    per_frame,
    steady_frames,
)
from nilearn_smfpca.connectivity.correlation import (
    clean_seeds,
    correlate,
    correlate_with_halves,
    has_signal,
)
from nilearn_smfpca.connectivity.members import Seed
from nilearn_smfpca.connectivity.runs import Run, displacement_of
from nilearn_smfpca.connectivity.volumes import sample_run
from nilearn_smfpca.connectivity.voxels import series_at, structure_series
from nilearn_smfpca.formats.contents import Maps, Part, SomeVertices
from nilearn_smfpca.formats.sidecars import sidecar_t_r
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import read_maps
from nilearn_smfpca.inputs.placing import match_parts

_FEW_DEGREES_OF_FREEDOM = 15  # with fewer, the standard error of Fisher's z exceeds 0.25
_PLACEHOLDER_T_R = 1.0
_NO_CLEANING = Cleaning(False, None, None)


@dataclass(frozen=True)
class Job:
    """What is the same for all subjects. The seed named None yields to a run's own series."""

    geometry: Geometry
    seeds: dict[Hashable, Seed | None]
    cleaning: Cleaning
    wants_halves: bool
    mask: Region | None  # if it is a volume


class Series:
    """A run's vertices, seeds and confounds, and the frames that are kept."""

    def __init__(self, job: Job, run: Run, warn: Callable[[str], None]) -> None:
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
        self._confounds = load_confounds(table, n_frames, self.kept, warn)
        self._displacement = displacement_of(replace(run, confounds=table))

        self._cleaning = _NO_CLEANING if run.denoised else job.cleaning
        if self._cleaning != job.cleaning:
            warn("It is denoised already, so it is not detrended or filtered again.")
        self.t_r = _repetition_time(run, maps, warn if self._cleaning.filters else lambda _: None)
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
            sampled = sample_run(
                maps, job.geometry, list(found.values()), job.mask, self.kept, warn
            )
            maps, voxels = sampled.maps, dict(zip(found, sampled.members, strict=True))
            self._pieces = _pieces(maps.parts)

        self._seeds = {}
        for name, seed in job.seeds.items():
            with about(seed_name(name)):
                if run.seed_series is not None and (name is None or seed is None):
                    self._seeds[name] = load_seed_series(run.seed_series, n_frames, self.kept)
                elif name in voxels:
                    self._seeds[name] = _mean_series(voxels[name], self.kept)
                else:
                    members = _members(seed, maps, self._pieces, warn)
                    self._seeds[name] = _mean_series(members, self.kept)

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


def _members(
    seed: Seed | None,
    run: Maps,
    pieces: list[tuple[AnyArray, IntArray]],
    warn: Callable[[str], None],
) -> FloatArray:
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
