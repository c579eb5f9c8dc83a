"""Time and memory of a seed map from a gzipped 2 mm run, beside reading it with nibabel."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from nilearn.datasets import load_mni152_brain_mask

from benchmarks.common import cold, publish, timed
from nilearn_smfpca import RSFCMapper

N_FRAMES = 200


def read(path: Path) -> float:
    """Time nibabel."""
    return timed(lambda: np.asarray(nib.load(path).dataobj))


def seed_map(path: Path) -> float:
    """Time a first map, with the building of the sampling matrix."""
    return timed(RSFCMapper((-5, -52, 30), radius=8, mesh="fsaverage5").fit_transform, [path])


def main() -> None:
    """Simulate noise on nilearn's 2 mm grid, around the brain too, as fMRIPrep leaves it."""
    brain, random = load_mni152_brain_mask(2), np.random.default_rng(0)
    data = 10 * random.standard_normal((N_FRAMES, *brain.shape[::-1]), np.float32).T
    data += 1000 * brain.get_fdata(dtype=np.float32)[..., None]
    with tempfile.TemporaryDirectory() as folder:
        nib.Nifti1Image(data, brain.affine).to_filename(path := Path(folder, "bold.nii.gz"))
        rounds = [[cold(job, path) for job in (read, seed_map)] for _ in range(3)]
    (theirs, _), (ours, peak) = np.median(rounds, axis=0)
    row = {
        "Run (GB)": f"{data.nbytes / 1e9:.2f}",
        "nibabel reads it (s)": f"{theirs:.1f}",
        "Seed map (s)": f"{ours:.1f}",
        "Ratio": f"{ours / theirs:.2f}",
        "Peak of the process (GB)": f"{peak:.2f}",
    }
    publish("volumes", [row])
