"""Clean one run and correlate it with a seed."""

from dataclasses import dataclass

import numpy as np
from nilearn import signal

from nilearn_smfpca._checks import check_positive
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.core.threads import slices

# nilearn's fifth-order Butterworth filters pad each end with this many frames.
_PADDING = {1: 18, 2: 33}
_VALUES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Cleaning:
    """What is done to every run."""

    detrend: bool
    low_pass: float | None
    high_pass: float | None


def cleaning_matrix(
    cleaning: Cleaning, confounds: FloatArray, kept: IntArray, t_r: float | None
) -> FloatArray | None:
    """Express ``nilearn.signal.clean`` and centring as one (kept, all frames) matrix.

    Interpolation, detrending, filtering, censoring and regression are all linear, so
    cleaning the identity once is much faster than cleaning each vertex. None stands for
    no cleaning beyond censoring.
    """
    n_frames, n_confounds = confounds.shape
    cutoffs = [each for each in (cleaning.high_pass, cleaning.low_pass) if each is not None]
    if cutoffs:
        _check_filter(cutoffs, t_r, kept)
    needed = 3 + n_confounds + cleaning.detrend
    if len(kept) < needed:
        raise ValueError(
            f"Too few frames: {len(kept)} are kept, but a correlation after removing "
            f"{n_confounds} confounds needs at least {needed}. Use fewer confounds, censor less, "
            "or leave this run out."
        )
    if not (cutoffs or n_confounds or cleaning.detrend):
        return None
    matrix = signal.clean(
        np.eye(n_frames),
        detrend=cleaning.detrend,
        standardize=None,
        confounds=confounds.copy() if n_confounds else None,
        sample_mask=kept.copy() if len(kept) < n_frames else None,
        low_pass=cleaning.low_pass,
        high_pass=cleaning.high_pass,
        t_r=None if t_r is None else float(t_r),
        extrapolate=False,
        butterworth__copy=True,  # filters all columns in one call
    )
    return matrix - matrix.mean(axis=0)


def _check_filter(cutoffs: list[float], t_r: float | None, kept: IntArray) -> None:
    if t_r is None:
        raise ValueError("Filtering needs the repetition time (TR). Give t_r to RSFCMapper or Run.")
    check_positive(t_r, "t_r")
    if max(cutoffs) >= 0.5 / t_r:
        raise ValueError(
            f"The filter's cutoff of {max(cutoffs)} Hz is not below the Nyquist frequency, "
            f"{0.5 / t_r:.4g} Hz at t_r={t_r}. Lower it, and check that t_r is in seconds."
        )
    span = int(np.ptp(kept)) + 1 if len(kept) else 0
    if span <= _PADDING[len(cutoffs)]:
        raise ValueError(
            f"Too few frames for the filter: the run spans {span}, and needs more than "
            f"{_PADDING[len(cutoffs)]}. Leave this run out, or do not filter."
        )


def correlate(
    series: AnyArray, matrix: FloatArray | None, kept: IntArray, seed: BoolArray
) -> FloatArray:
    """Return Pearson's r of (n_vertices, n_frames) series with the seed's mean, or NaN."""
    frames = kept if matrix is None else np.flatnonzero(matrix.any(axis=0))
    operator = None if matrix is None else matrix[:, frames].T
    is_kept = np.isin(frames, kept)
    is_censored = len(kept) < series.shape[1]

    def centred(block: AnyArray) -> tuple[FloatArray, BoolArray]:
        block = (block[:, frames] if is_censored else block).astype(float)
        # Filtering turns a constant series into rounding noise, so look before cleaning.
        varies = (block[:, is_kept] if is_censored else block) != block[:, [np.argmax(is_kept)]]
        valid = varies.any(axis=1) & np.isfinite(block).all(axis=1)
        block[~valid] = 0
        block -= block.mean(axis=1, keepdims=True)
        return block, valid

    def cleaned(block: FloatArray) -> tuple[FloatArray, FloatArray]:
        result = block if operator is None else block @ operator
        before, after = (np.sqrt(np.einsum("ij,ij->i", each, each)) for each in (block, result))
        return result, np.where(after > 1e-10 * before, after, np.nan)

    members, valid = centred(series[seed])
    if not valid.any():
        raise ValueError(
            f"None of the seed's {seed.sum()} vertices has a signal: all are constant or not "
            "finite, as inside the medial wall. Choose another seed, or leave this subject out."
        )
    reference, length = cleaned(members[valid].mean(axis=0, keepdims=True))
    if np.isnan(length[0]):
        raise ValueError("Cleaning leaves nothing of the seed's signal. Is it among the confounds?")
    correlations = np.empty(len(series))
    for rows in slices(len(series), _VALUES_AT_ONCE // series.shape[1]):
        block, lengths = cleaned(centred(series[rows])[0])
        correlations[rows] = block @ reference[0] / (lengths * length)
    return correlations
