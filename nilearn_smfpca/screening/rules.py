"""The rules that flag a subject.

Each needs a difference that is both large and, by the cohort's own spread, very unlikely. The
rules for known defects hold however many subjects share them. Those for merely unusual maps
spare a subject whose difference others share, since that is what a patient group looks like.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse, special
from scipy.spatial import KDTree

from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.fem.rows import safe_divide
from nilearn_smfpca.screening.profiles import PEAK, MedianMap, Places, Profiles, profile

LEAST_SUBJECTS = 8  # with fewer, nothing is typical
_FALSE_ALARMS = 0.002  # per rule and cohort
_LEAST_COLUMNS = 20
_FAR, _ABSURDLY_FAR = 2.3, 8  # times the typical distance
_BORNE_OUT, _SHARED = 1.5, 0.3  # times that distance too, and a share of a stratum
_ABSURD_PEAK, _WIDEST_SPIKE = 30, 10  # times the usual peak, and a count of vertices
_STEADY_SIZE, _ROUGHNESS_SDS = 0.2, 12  # for the spreads of their logarithms
_COPY = 1e-4  # of the typical distance between subjects
_MOST_CANDIDATES, _MOST_COMPARED = 128, 2000
_SIMILAR, _LEAST_GROUP = 0.75, 4  # the cosine between two subjects' deviations, and a group's size

_Finding = tuple[BoolArray, str, FloatArray]  # who, by which rule, and the number in its reason
REASONS = {
    "blank": "blank",
    "scale": "wrongly scaled ({:.4g} times the others)",
    "swap": "its hemispheres seem to be swapped",
    "zeros": "a patch of zeros ({:.0f} vertices)",
    "spike": "fill values or spikes ({:.4g})",
    "wall": "{:.0f} values where most have none, as in the medial wall",
    "pattern": "unlike the others' maps, as if of another hemisphere or mesh",
    "alone": "would dominate a component ({:.3g} times the usual distance)",
    "far": "far from the others ({:.3g} times the usual distance)",
    "copy": "a copy of subject {}",
    "dominant": "dominates a component ({})",
}


def screen(
    values: AnyArray, places: Places, strata: IntArray, people: IntArray
) -> tuple[AnyArray, FloatArray]:
    """Give each subject's (rule, reason) and sketch.

    A map is compared with the median of its stratum, if that is large. How it departs from that is
    compared across all strata, since a patient group may be spread thinly over sites.
    """
    reasons, everyone = np.full((len(values), 2), "", dtype=object), np.arange(len(values))
    sizes = np.bincount(np.unique(np.c_[strata, people], axis=0)[:, 0])
    large = [
        everyone[strata == each]
        for each in np.flatnonzero(sizes >= LEAST_SUBJECTS)
        if len(sizes) > 1
    ]
    sketches, distances = np.full((len(values), 4), np.nan), np.full(len(values), np.nan)
    centres, centre_of = list[FloatArray](), np.zeros(len(values), dtype=int)
    for rows in [everyone, *large]:
        typical = MedianMap.of(values, rows, places.inside)
        if len(rows) < LEAST_SUBJECTS or typical.live.sum() < _LEAST_COLUMNS:
            continue
        found = profile(values, rows, typical, places)
        own = _first_reasons(_defects(found, typical, places), len(rows))
        distances[rows], sketches[rows], centre_of[rows] = (
            _ratio(found.distance),
            found.sketches,
            len(centres),
        )
        if centres:  # there a broad difference can pass for a spike, so its look-alikes decide
            own[
                (own[:, 0] == "spike") & (reasons[rows, 0] != "spike") & (distances[rows] > _FAR)
            ] = ""
        # A small stratum shows less than the whole cohort, whose findings it need only bear out.
        stands = (
            (own[:, 0] == "")
            & (distances[rows] > _BORNE_OUT)
            & (np.mean(reasons[rows, 0] != "") < _SHARED)
        )
        reasons[rows] = np.where(stands[:, None], reasons[rows], own)
        centres.append(np.where(typical.live, typical.centre, np.nan))

    def deviations(rows: IntArray) -> FloatArray:
        return np.nan_to_num(values[rows] - np.array([centres[i] for i in centre_of[rows]], float))

    is_sound = (reasons[:, 0] == "") & np.isfinite(distances)
    for index, reason in _unusual(deviations, distances, is_sound, people, values.shape[1]):
        reasons[index] = reason
    for rows in (strata == each for each in np.flatnonzero((sizes > 2) & (sizes < LEAST_SUBJECTS))):
        if len(sizes) > 1 and np.isin(reasons[rows, 0], ["alone", "scale"]).all():
            reasons[rows] = ""  # what a whole small site shares is adjusted for
    return reasons, sketches


def screen_points(values: sparse.csr_array) -> tuple[AnyArray, FloatArray]:
    """Do the same for subjects with their own points, of which only the values are compared."""
    rows = [
        each if each.size else np.zeros(1) for each in np.split(values.data, values.indptr[1:-1])
    ]
    size, spread = np.array([(np.median(np.abs(each)), np.ptp(each)) for each in rows]).T
    counts, centre = np.diff(values.indptr), np.median(values.data)
    top = np.array([each[np.abs(each - centre).argmax()] for each in rows])
    peak, ratio = np.abs(top - centre), _ratio(size)
    is_blank = (counts == 0) | ((spread == 0) & (counts > 2) & (np.median(spread) > 0))
    findings = [(is_blank, "blank", size)]
    if len(rows) >= LEAST_SUBJECTS:
        is_scaled = _extreme(_log(size)) & (np.abs(_log(ratio)) > np.log(8)) & (counts > 4)
        findings += [
            (is_scaled, "scale", ratio),
            (_extreme(_log(peak)) & (_ratio(peak) > 20), "spike", top),
        ]
    sketches = np.array([np.cos(np.outer(np.arange(1, 5), np.arange(len(r)))) @ r for r in rows])
    return _first_reasons(findings, len(rows)), np.where(counts[:, None] > 2, sketches, np.nan)


def copies(sketches: FloatArray) -> dict[int, int]:
    """Map each subject that repeats an earlier one to the first of them."""
    rows = np.flatnonzero(np.isfinite(sketches).all(axis=1))
    distinct, first, inverse = np.unique(
        sketches[rows], axis=0, return_index=True, return_inverse=True
    )
    if len(distinct) > 2:
        gaps, nearest = (each[:, 1] for each in KDTree(distinct).query(distinct, k=2))
        usual = np.median(np.linalg.norm(distinct - np.median(distinct, axis=0), axis=1))
        is_close = (gaps < _COPY * usual) & (gaps < 0.01 * np.quantile(gaps, 0.9))
        first = np.where(is_close, np.minimum(first, first[nearest]), first)
    originals = rows[first[inverse.ravel()]]
    return {
        int(row): int(source) for row, source in zip(rows, originals, strict=True) if row != source
    }


def dominant(shares: FloatArray) -> BoolArray:
    """Mark the shares of components' squared scores that are too large for one subject."""
    n_subjects = len(shares)
    if n_subjects < LEAST_SUBJECTS:
        return np.zeros(shares.shape, dtype=bool)
    # For Gaussian scores a share follows a beta distribution.
    limit = special.betaincinv(0.5, (n_subjects - 2) / 2, 1 - _FALSE_ALARMS / shares.size)
    return shares > max(limit * (n_subjects - 1) / n_subjects, 0.45)


def _defects(found: Profiles, typical: MedianMap, places: Places) -> list[_Finding]:
    size, roughness = _ratio(found.size), _ratio(found.roughness)
    log_size, log_roughness = _log(size), _log(roughness)
    # A patient may be thinner or thicker all over, but not by this much, and not also rougher.
    agreement = np.minimum(np.abs(log_size), np.abs(log_roughness)) * (log_size * log_roughness > 0)
    is_scaled = _extreme(log_size) & (np.abs(log_size) > np.log(1.4)) & (agreement > np.log(1.15))
    # In maps around 0 size follows the scores, and so may roughness, with long tails.
    is_scaled &= _robust_sd(log_size) < _STEADY_SIZE
    is_scaled |= agreement > max(np.log(2.5), _ROUGHNESS_SDS * _robust_sd(log_roughness))

    stands_out = (found.peak > PEAK) & (_ratio(found.peak) > 2)
    is_isolated = (found.around_peak < found.peak / 4) | (found.peak_extent <= _WIDEST_SPIKE)
    is_repeated = found.peak_copies > np.maximum(2, found.peak_extent / 2)
    is_fill = stands_out & (is_repeated | (_ratio(found.peak) > _ABSURD_PEAK))
    n_live, n_wall = typical.live.sum(), typical.wall.sum()
    has_patch = found.zeros > max(2, 0.004 * n_live, 5 * np.quantile(found.zeros, 0.75))
    fills_wall = found.in_wall > max(2, n_wall / 2, 5 * np.quantile(found.in_wall, 0.75))

    is_swapped = (found.swap > 0.7) & _extreme(found.swap) & (places.n_left > 0)
    # The median of a few subjects has a pattern even if the population has none.
    noise = np.median(found.distance) ** 2 * 16 / typical.n_subjects
    has_pattern = np.nanvar(typical.centre[typical.live]) > noise
    is_jumbled = (roughness > 1.8) & _extreme(log_roughness) & (_ratio(found.distance) > 2)
    is_unlike = ((found.likeness < 0.6) & _extreme(found.likeness)) | (
        is_jumbled & (found.likeness < 0.9)
    )
    return [
        (np.logical_and(found.is_blank, np.mean(found.is_blank) < 0.5), "blank", size),
        (is_scaled, "scale", size),
        (is_swapped, "swap", found.swap),
        (has_patch, "zeros", found.zeros),
        (is_fill | (stands_out & is_isolated), "spike", found.peak_value),
        (fills_wall, "wall", found.in_wall),
        (is_unlike & has_pattern, "pattern", found.likeness),
    ]


def _unusual(
    deviations: Callable[[IntArray], FloatArray],
    ratio: FloatArray,
    is_sound: BoolArray,
    people: IntArray,
    n_columns: int,
) -> Iterator[tuple[int, tuple[str, str]]]:
    """Find those who lie far out in a direction that other people do not share."""
    is_far = _extreme(ratio) & (ratio > _FAR)
    candidates, sound = np.flatnonzero(is_sound & is_far), np.flatnonzero(is_sound)
    candidates = candidates[np.argsort(-ratio[candidates])][:_MOST_CANDIDATES]
    if not candidates.size or len(sound) < LEAST_SUBJECTS:
        return
    n_sound = max(len(set(people[sound])), LEAST_SUBJECTS)
    sound, directions = (
        np.union1d(candidates, sound[:: 1 + len(sound) // _MOST_COMPARED]),
        deviations(candidates),
    )
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    blocks = map(
        deviations, np.array_split(sound, min(len(sound), 1 + len(sound) * n_columns // 2**18))
    )
    cosines = np.vstack(
        [
            safe_divide(block @ directions.T, np.linalg.norm(block, axis=1)[:, None])
            for block in blocks
        ]
    )
    # The direction is the subject's own, so this is Hotelling's test, taken in three dimensions.
    quantile = special.fdtri(3, n_sound - 4, 1 - _FALSE_ALARMS / n_sound)
    limit = 3 * quantile * (n_sound - 2) / (n_sound - 4)
    for index, own in zip(candidates.tolist(), cosines.T, strict=True):
        positions, is_other = own * ratio[sound] / ratio[index], people[sound] != people[index]
        n_alike = len(set(people[sound[(positions > 0.4) & (own > _SIMILAR) & is_other]]))
        bulk = positions[~is_far[sound] & is_other]  # those who are far must not hide each other
        if bulk.size < 3 or (1 - bulk.mean()) ** 2 < limit * bulk.var(ddof=1):
            continue
        if n_alike + 1 < _LEAST_GROUP:
            yield index, flag("alone", ratio[index])
        elif ratio[index] > _ABSURDLY_FAR and n_alike < 0.1 * len(set(people[sound])):
            yield index, flag("far", ratio[index])


def flag(rule: str, detail: object) -> tuple[str, str]:
    """Pair a rule's name, for the code, with its reason, for the reader."""
    return rule, REASONS[rule].format(detail)


def _first_reasons(findings: list[_Finding], n_subjects: int) -> AnyArray:
    reasons = np.full((n_subjects, 2), "", dtype=object)
    for flagged, rule, numbers in reversed(findings):
        for row in np.flatnonzero(flagged):
            reasons[row] = flag(rule, numbers[row])
    return reasons


def _extreme(values: FloatArray) -> BoolArray:
    """Mark what lies too many robust SDs from the median. Small cohorts need more."""
    known = values[np.isfinite(values)]
    freedom = 0.37 * len(values)  # the efficiency of the median absolute deviation
    limit = -special.stdtrit(freedom, _FALSE_ALARMS / len(values)) * _robust_sd(values)
    return np.abs(values - (np.median(known) if known.size else 0)) > limit


def _robust_sd(values: FloatArray) -> float:
    known = values[np.isfinite(values)]
    return float(1.4826 * np.median(np.abs(known - np.median(known)))) if known.size else np.inf


def _ratio(values: FloatArray) -> FloatArray:
    usual = np.median(values[values >= 0]) if (values >= 0).any() else 0
    return values / usual if 0 < usual < np.inf else np.ones(len(values))


def _log(values: FloatArray) -> FloatArray:
    return np.log(np.where(values > 0, values, np.nan))
