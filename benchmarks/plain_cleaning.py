"""The mapper's cleaning in plain SciPy: the reference for its tests and its benchmark."""

import numpy as np
from scipy import interpolate, signal


def cleaned_plainly(series, confounds, kept, detrend=False, high_pass=None, low_pass=None, t_r=1):
    """Clean (n_frames, n_series) step by step with SciPy, and return the kept frames."""
    both = np.c_[series, confounds][kept].astype(float)
    both -= both.mean(axis=0)
    if high_pass or low_pass:
        both = interpolate.CubicSpline(kept, both)(np.arange(kept[0], kept[-1] + 1))
        both = signal.detrend(both, axis=0) if detrend else both
        kind = "band" if high_pass and low_pass else "high" if high_pass else "low"
        band = [high_pass, low_pass] if kind == "band" else high_pass or low_pass
        sections = signal.butter(5, band, kind, output="sos", fs=1 / t_r)
        both = signal.sosfiltfilt(sections, both, axis=0)[kept - kept[0]]
    series, confounds = np.split(both, [series.shape[1]], axis=1)
    trends = np.vander(kept, 2 if detrend and not (high_pass or low_pass) else 1)
    design = np.c_[trends, confounds]
    design = design / np.linalg.norm(design, axis=0)
    return series - design @ np.linalg.lstsq(design, series, rcond=None)[0]


def plain_seed_map(series, seed_series, confounds, kept, **cleaning) -> np.ndarray:
    """Return Pearson's r between a seed's series and each column, after plain cleaning."""
    cleaned = cleaned_plainly(np.c_[seed_series, series], confounds, kept, **cleaning)
    cleaned /= np.linalg.norm(cleaned, axis=0)
    return cleaned[:, 0] @ cleaned[:, 1:]


def scrubbed(n_frames: int, random: np.random.Generator) -> np.ndarray:
    """Return the frames kept after dropping three dummy frames, and a tenth in bursts."""
    keep = np.arange(n_frames) >= 3
    while keep.mean() > 0.9:
        start = random.integers(n_frames)
        keep[start : start + random.integers(1, 7)] = False
    return np.flatnonzero(keep)
