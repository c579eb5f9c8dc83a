"""Describe each map by a few numbers, against a typical map, in one pass over the data.

The typical map is made of medians, so that no defect can hide another of its kind.
"""

from dataclasses import dataclass

import numpy as np

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.runtime.threads import map_with_progress, slices

_REFERENCE_SUBJECTS, _SAMPLED_COLUMNS, _N_SKETCHES = 48, 512, 4
_VALUES_AT_ONCE = 2**18
_IQR_PER_SD = 1.349
PEAK = 9  # robust SDs, below which a deviation is ordinary
_RARE = 0.2  # a share of the subjects, above that which defects are expected to reach


@dataclass(frozen=True)
class Places:
    """What is known of the columns."""

    inside: BoolArray
    neighbours: IntArray  # (3, n_columns)
    n_left: int  # the columns before the right hemisphere, or 0 if there is none


@dataclass(frozen=True)
class MedianMap:
    """The median map, and how the subjects usually differ from it."""

    centre: FloatArray
    scale: FloatArray  # a robust SD; infinite in columns that do not vary
    wall: BoolArray  # where nearly all subjects have one value, or none
    nonzero: BoolArray  # where 0 is rare
    n_subjects: int

    @classmethod
    def of(cls, values: AnyArray, rows: IntArray, inside: BoolArray) -> "MedianMap":
        """Summarise some of these rows, drawn without regard to their order."""
        chosen = np.random.default_rng(0).permutation(rows)[:_REFERENCE_SUBJECTS]
        ordered: FloatArray = np.array(values[np.sort(chosen)].T, _working_type(values), order="C")
        ordered.sort(axis=1)
        seen = _count_seen(ordered)
        least, low, centre, high, most = (
            _quantile(ordered, seen, share) for share in (_RARE, 0.25, 0.5, 0.75, 1 - _RARE)
        )
        is_dense = seen.max() > (1 - _RARE) * len(chosen)
        is_absent = seen <= (_RARE * len(chosen) if is_dense else 0)
        wall = inside & (is_absent | ((least == most) & (seen > 1)))
        varies = inside & ~wall & (high > low)
        spread = (high - low) / _IQR_PER_SD
        # An estimate from few subjects may be far too small.
        floor = np.median(spread[varies]) if varies.any() else np.inf
        scale = np.where(inside & ~wall, np.fmax(spread, floor), np.inf).astype(ordered.dtype)
        nonzero = np.isfinite(scale)
        spans_zero = np.flatnonzero(~((ordered[:, 0] > 0) | (ordered[:, -1] < 0)))
        nonzero[spans_zero] &= (
            np.count_nonzero(ordered[spans_zero] == 0, axis=1) <= _RARE * seen[spans_zero]
        )
        return cls(np.where(is_absent, np.nan, centre), scale, wall, nonzero, len(chosen))

    @property
    def live(self) -> BoolArray:
        """The columns that vary."""
        return np.isfinite(self.scale)

    def sampled_columns(self) -> IntArray:
        """Pick a few of those, for medians and projections."""
        live = np.flatnonzero(self.live)
        return np.sort(np.random.default_rng(0).permutation(live)[:_SAMPLED_COLUMNS])


@dataclass(frozen=True)
class Profiles:
    """One value per subject in each field."""

    is_blank: FloatArray
    size: FloatArray  # median absolute value
    roughness: FloatArray  # median absolute step between neighbours
    distance: FloatArray  # root mean square from the median map
    likeness: FloatArray  # the slope on the median map's pattern
    swap: FloatArray  # 0 at the median map, 1 at that map with its sides swapped
    zeros: FloatArray  # counted where 0 is rare
    in_wall: FloatArray  # the count of values where most subjects have none
    peak: FloatArray  # the largest deviation, in robust SDs
    peak_value: FloatArray
    peak_copies: FloatArray  # how often that value occurs
    peak_extent: FloatArray  # the count of columns with at least half that deviation
    around_peak: FloatArray  # the largest deviation of three neighbours
    sketches: FloatArray  # (n_subjects, 4) random projections


def profile(values: AnyArray, rows: IntArray, typical: MedianMap, places: Places) -> Profiles:
    """Measure some rows, a few at a time."""
    live, dtype = typical.live, typical.centre.dtype
    centre, weights = np.nan_to_num(typical.centre), 1 / typical.scale
    sampled, wall = typical.sampled_columns(), np.flatnonzero(typical.wall)
    pattern = (centre - centre[live].mean()) * live
    towards_swapped = (np.roll(centre, -places.n_left) - centre) * live
    probes = [each / (each @ each or np.inf) for each in (pattern, towards_swapped)]
    random = np.random.default_rng(0).standard_normal((_N_SKETCHES, len(live)), np.float32)
    probes_and_sketches = np.vstack([*probes, random * live]).astype(dtype).T
    offset = (random * live).astype(float) @ centre  # makes the sketches those of the maps
    dead, n_live = np.flatnonzero(~live), live.sum()

    def measure(part: slice) -> list[AnyArray]:
        own = rows[part]
        is_run = own[-1] - own[0] == len(own) - 1
        block = np.asarray(values[own[0] : own[-1] + 1] if is_run else values[own], dtype)
        some, each = block[:, sampled], np.arange(len(block))
        deviations = block - centre
        deviations[:, dead] = 0
        squares, n_seen = np.einsum("ij,ij->i", deviations, deviations), n_live
        if np.isnan(squares).any():
            missing = np.isnan(deviations)
            np.copyto(deviations, 0, where=missing)
            squares, n_seen = np.einsum("ij,ij->i", deviations, deviations), n_live - missing.sum(1)
        products = deviations @ probes_and_sketches
        coverage = np.maximum(n_seen, 1) / n_live
        deviations *= weights
        top = np.abs(deviations).argmax(axis=1)
        peak, value = deviations[each, top], block[each, top]
        around = np.abs(deviations[each, places.neighbours[:, top]]).max(axis=0)
        copies, extent = np.ones((2, len(block)))
        for row in np.flatnonzero(np.abs(peak) > PEAK):
            copies[row] = np.count_nonzero(block[row] == value[row])
            extent[row] = np.count_nonzero(deviations[row] / peak[row] > 0.5)
        has_zero = (block == 0) & typical.nonzero
        in_wall = block[:, wall]
        is_flat = ~(np.fmax.reduce(some, axis=1) > np.fmin.reduce(some, axis=1))
        return [
            (n_seen == 0) | (is_flat & (np.count_nonzero(some == some, axis=1) > 2)),
            _row_medians(np.abs(some)),
            _row_medians(np.abs(some - block[:, places.neighbours[0, sampled]])),
            np.sqrt(squares / np.maximum(n_seen, 1)),
            1 + products[:, 0] / coverage,
            products[:, 1] / coverage,
            np.array([np.count_nonzero(row) for row in has_zero]),
            np.count_nonzero((in_wall != typical.centre[wall]) & ~np.isnan(in_wall), axis=1),
            np.abs(peak),
            value,
            copies,
            extent,
            around,
            products[:, 2:] + offset,
        ]

    def quietly(part: slice) -> list[AnyArray]:
        with np.errstate(over="ignore", invalid="ignore"):  # fill values may be 1e38
            return measure(part)

    parts = map_with_progress(
        "[screening] block", quietly, slices(len(rows), _VALUES_AT_ONCE // values.shape[1])
    )
    return Profiles(*(np.concatenate(each, dtype=float) for each in zip(*parts, strict=True)))


def _working_type(values: AnyArray) -> type:
    """Use single precision unless it would lose the differences between subjects."""
    corner = values[:: 1 + len(values) // 8, :: 1 + values.shape[1] // 64].astype(float)
    sizes, steps = np.abs(corner[1:]), np.abs(np.diff(corner, axis=0))
    varies = steps > 0
    if not varies.any():
        return np.float64
    size, step = np.median(sizes[varies]), np.median(steps[varies])
    return np.float32 if 1e-12 < size < min(1e12, 1e3 * step) else np.float64


def _count_seen(ordered: FloatArray) -> IntArray:
    """Count the values in sorted rows, where NaN comes last."""
    seen, holed = np.full(len(ordered), ordered.shape[1]), np.isnan(ordered[:, -1])
    seen[holed] -= np.isnan(ordered[holed]).sum(axis=1)
    return seen


def _quantile(ordered: FloatArray, seen: IntArray, share: float) -> FloatArray:
    position = np.round(share * np.maximum(seen - 1, 0)).astype(np.intp)
    return ordered.ravel()[np.arange(len(ordered)) * ordered.shape[1] + position]


def _row_medians(block: FloatArray) -> FloatArray:
    ordered = np.sort(np.ascontiguousarray(block), axis=1)
    return _quantile(ordered, _count_seen(ordered), 0.5)
