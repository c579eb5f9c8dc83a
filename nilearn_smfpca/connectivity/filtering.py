"""Spline interpolation and the Butterworth filter, as small matrices slid along the frames.

Both work in place on (n_frames, n_series) arrays. They cost a few dense products per frame
whatever the run's length, and each saves about half of a filtered seed map's time: the filter
against SciPy's, and the spline against one matrix for the whole run.
"""

from functools import lru_cache

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

from nilearn_smfpca._typing import FloatArray, IntArray
from nilearn_smfpca.runtime.threads import slices

_ORDER = 5  # as in nilearn
_FRAMES_AT_ONCE = 22
# A knot's pull on a cubic spline falls about fourfold with each knot between.
_SPLINE_REACH, _KNOTS_AT_ONCE = 28, 48


class GapFiller:
    """The cubic spline (not-a-knot) through the kept frames, at the frames between them."""

    def __init__(self, kept: IntArray) -> None:
        gaps = np.setdiff1d(np.arange(kept[-1]), kept)
        tile = np.searchsorted(kept, gaps) // _KNOTS_AT_ONCE
        self._tiles = []
        for index in np.unique(tile):
            start = index * _KNOTS_AT_ONCE
            knots = kept[max(start - _SPLINE_REACH, 0) : start + _KNOTS_AT_ONCE + _SPLINE_REACH]
            window, missing = slice(knots[0], knots[-1] + 1), gaps[tile == index]
            impulses = knots[:, None] == np.arange(window.start, window.stop)
            self._tiles.append((missing, window, CubicSpline(knots, impulses)(missing)))

    def __call__(self, series: FloatArray) -> None:
        """Fill the gaps, which must hold finite values."""
        for missing, window, weights in self._tiles:
            series[missing] = weights @ series[window]


class ZeroPhaseFilter:
    """``scipy.signal.sosfiltfilt`` of a Butterworth filter, with its default odd padding.

    One matrix turns the filter's state and some frames into their output and the next state.
    In the array the state lies just before those frames, and so moves along with the work.
    """

    def __init__(self, high_pass: float | None, low_pass: float | None, t_r: float) -> None:
        kind = "highpass" if high_pass else "lowpass"
        if high_pass and low_pass:
            kind = "bandpass"
        cutoffs = [each for each in (high_pass, low_pass) if each]
        sections = signal.butter(_ORDER, np.squeeze(cutoffs), kind, output="sos", fs=1 / t_r)
        self._steady = signal.sosfilt_zi(sections).reshape(-1, 1)
        self._steps = {n: _step(sections, n) for n in range(1, _FRAMES_AT_ONCE + 1)}
        self.padding = 3 * (_ORDER * len(cutoffs) + 1)
        self.margins = len(self._steady) + self.padding, self.padding

    def __call__(self, work: FloatArray) -> None:
        """Filter the frames that lie between the ``margins``, which are scratch space."""
        n_states, pad = len(self._steady), self.padding
        padded = work[n_states:]
        first, last = padded[pad], padded[-pad - 1]
        padded[:pad] = 2 * first - padded[2 * pad : pad : -1]
        padded[-pad:] = 2 * last - padded[-pad - 2 : -2 * pad - 2 : -1]
        blocks = [
            (work[each.start : each.stop + n_states], self._steps[each.stop - each.start])
            for each in slices(len(padded), _FRAMES_AT_ONCE)
        ]
        work[:n_states] = self._steady * padded[0]
        for block, (forward, _) in blocks:
            block[:] = forward @ block
        work[-n_states:] = self._steady[::-1] * work[-n_states - 1]
        for block, (_, backward) in reversed(blocks):
            block[:] = backward @ block


butterworth = lru_cache(maxsize=8)(ZeroPhaseFilter)


def _step(sections: FloatArray, n_frames: int) -> tuple[FloatArray, FloatArray]:
    """Return the matrix from (state, frames) to (output, state), and its mirror in time."""
    n_states = 2 * len(sections)
    states, frames = np.split(np.eye(n_states + n_frames), [n_states])
    initial = states.reshape(len(sections), 2, -1)
    output, final = signal.sosfilt(sections, frames, axis=0, zi=initial)
    forward = np.vstack([output, final.reshape(n_states, -1)])
    return forward, forward[::-1, ::-1].copy()
