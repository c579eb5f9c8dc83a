"""Which frames of XCP-D's denoised series are real."""

import re
from pathlib import Path

import numpy as np

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.connectivity.confounds import displacement_in
from nilearn_smfpca.connectivity.scans import Scan
from nilearn_smfpca.formats.files import read_maps_file
from nilearn_smfpca.formats.sidecars import sidecar_value
from nilearn_smfpca.formats.tables import read_table

# With --censor-between, "denoising" has all that was censored. Other columns are only a part of it.
_CENSORED_COLUMNS = ("denoising", "framewise_displacement")


def frames_and_motion(
    scan: Scan, fd_threshold: float | None
) -> tuple[BoolArray | None, FloatArray | None]:
    """Return the frames to keep, and the displacement of all that were acquired."""
    keep, path = _real_frames(scan), scan.companion("motion")
    displacement = None if path is None else displacement_in(read_table(path))
    if fd_threshold is None:
        return keep, displacement
    if displacement is None or len(displacement) != _n_frames(scan):
        raise ValueError(
            "fd_threshold needs a motion.tsv with a row for each frame. Leave it out, to keep "
            "XCP-D's own censoring"
        )
    is_still = ~(displacement > fd_threshold)
    return is_still if keep is None else keep & is_still, displacement


def _n_frames(scan: Scan) -> int:
    maps = read_maps_file(scan.files[0])
    return maps.volume.n_maps if maps.volume else next(iter(maps.parts.values())).shape[1]


def _real_frames(scan: Scan) -> BoolArray | None:
    """Find the frames to keep. Depending on its mode, XCP-D interpolates or removes outliers."""
    if (path := scan.companion("outliers")) is None:
        return None
    table = read_table(path)
    name = next((each for each in _CENSORED_COLUMNS if each in table), table.columns[0])
    keep = np.asarray(table[name] == 0)
    n_frames = _n_frames(scan)
    if n_frames not in (len(keep), keep.sum()):
        raise ValueError(
            f"it has {n_frames} frames, but {path.name} lists {len(keep)} and keeps {keep.sum()}"
        )
    return keep if n_frames == len(keep) else None


def lacks_its_outliers(scan: Scan, subject: Path) -> bool:
    """Tell whether a series may hold interpolated frames that no table marks."""
    if scan.companion("outliers") is not None:
        return False
    sources = sidecar_value(scan.files[0], "Sources")
    if "outliers.tsv" in str(sources):
        return True
    logs = sorted(subject.glob("log/*/xcp_d.toml"))
    if not logs:
        return sources is None
    settings = logs[-1].read_text(errors="replace")
    censors_nothing = r"^fd_thresh *= *0(\.0*)? *$"
    removes_outliers = r"^output_interpolated *= *false"
    return not re.search(f"{censors_nothing}|{removes_outliers}", settings, re.MULTILINE)
