"""Whether known reliabilities are recovered, one brain is seen for what it is, and at what cost."""

import contextlib
import io
import itertools
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nibabel import cifti2

from benchmarks.common import DATA, publish, timed
from nilearn_smfpca import SMFPCA, RSFCMapper, Run, datasets, load_surface_image, score_reliability
from nilearn_smfpca.cli import main as smfpca

N_TRIALS, FOLDER = 200, DATA / "brainspace_rest"


def trial(reliability: float | None, n: int, seed: int) -> pd.Series:
    """Simulate one pattern, whose scores repeat by a known share, under white noise.

    None leaves only the white noise.
    """
    random, data = np.random.default_rng(seed), datasets.make_sphere()
    pattern = data.components[0] / np.linalg.norm(data.components[0])
    halves = random.normal(size=(2, n, len(pattern)))
    if reliability is not None:
        # The white noise has a variance of 1 along the pattern, and the whole is 25.
        own = np.sqrt(25 * reliability) * random.normal(size=(n, 1))
        halves += (own + np.sqrt(24 - 25 * reliability) * random.normal(size=(2, n, 1))) * pattern
    model = SMFPCA(1, mesh=data.mesh, outliers="ignore").fit(halves.mean(axis=0))
    plain = np.corrcoef(*(model.transform(half)[:, 0] for half in halves))[0, 1]
    return score_reliability(model, *halves).assign(plain=plain).iloc[0]


def recovery() -> None:
    """Publish the bias and the coverage."""
    rows = []
    for truth, n in itertools.product([None, 0, 0.2, 0.5, 0.8], [50, 200]):
        found = pd.DataFrame(Parallel(-1)(delayed(trial)(truth, n, s) for s in range(N_TRIALS)))
        covers = (found.ci_low < (truth or 0)) & (found.ci_high > (truth or 0))
        rows.append(
            {
                "True reliability": "0, white noise alone" if truth is None else truth,
                "Subjects": n,
                "Estimate": f"{found.icc.mean():.3f}",
                "Interval covers": f"{covers.mean():.0%}",
                "Plain correlation": f"{found.plain.mean():.3f}",
            }
        )
    publish("reliability", rows)


def real_run() -> np.ndarray:
    """Read the one real run."""
    pair = [next(FOLDER.glob(f"*.{side}.mgz")) for side in ("lh", "rh")]
    return np.vstack(list(load_surface_image(tuple(pair), "fsaverage5").data.parts.values()))


def one_brain(series: np.ndarray) -> None:
    """Make 100 subjects from blocks of 20 frames of one run."""
    random, confounds = np.random.default_rng(0), np.loadtxt(next(FOLDER.glob("*confounds.txt")))
    atlas = tuple(
        DATA / "parcellations" / f"{side}.aparc-a2009s_mics.annot" for side in ("lh", "rh")
    )
    mapper = RSFCMapper(30, atlas=atlas, hemi="left", mesh="fsaverage5", output="array").fit()
    maps = []
    for _ in range(100):
        frames = (random.integers(series.shape[1] - 20, size=(20, 1)) + np.arange(20)).ravel()
        runs = [Run(series[:, frames], confounds[frames])]
        maps.append(np.vstack([mapper.transform(runs), *mapper.transform_halves(runs)]))
    whole, first, second = np.swapaxes(maps, 0, 1)
    model = SMFPCA("auto", mesh="fsaverage5", outliers="ignore").fit(whole)
    table = score_reliability(model, first, second, whole=whole)
    rows = [
        {
            "Component": f"PC{index + 1}",
            "Reproducibility": f"{model.reproducibility_[index]:.2f}",
            "Whole-scan reliability": f"{reliability:.2f}",
        }
        for index, reliability in enumerate(table.icc_of_mean)
    ]
    publish("one_brain", rows)


def cost(series: np.ndarray) -> None:
    """Time smfpca maps on ten copies of the run, as CIFTI files, with halves and without."""
    random, n_frames = np.random.default_rng(0), series.shape[1]
    left, right = (
        cifti2.BrainModelAxis.from_mask(np.ones(10242), f"cortex_{s}") for s in ("left", "right")
    )
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(random.normal(size=(n_frames, 8)), columns=[*names, "csf", "white_matter"])
    table = table.assign(framewise_displacement=random.exponential(0.15, n_frames), std_dvars=1.0)
    table["cosine00"] = np.cos(np.pi * (np.arange(n_frames) + 0.5) / n_frames)
    image = cifti2.Cifti2Image(series.T, (cifti2.SeriesAxis(0, 1.4, n_frames), left + right))
    with tempfile.TemporaryDirectory() as root:
        for index in range(10):
            (folder := Path(root, "prep", f"sub-{index}", "func")).mkdir(parents=True)
            stem = folder / f"sub-{index}_task-rest"
            image.to_filename(f"{stem}_space-fsaverage5_bold.dtseries.nii")
            table.to_csv(f"{stem}_desc-confounds_timeseries.tsv", sep="\t", index=False)

        def seconds(flags: str) -> float:
            shutil.rmtree(Path(root, "maps"), ignore_errors=True)
            words = f"maps {root}/prep --out {root}/maps --seed 100 --radius 8 --hemi left {flags}"
            with contextlib.redirect_stdout(io.StringIO()):
                return timed(smfpca, words.split())

        rows = []
        for case, flags in (("Default", ""), ("Band-pass", "--high-pass 0.009 --low-pass 0.08")):
            ratios = [seconds(flags) / seconds(f"{flags} --no-halves") for _ in range(9)]
            rows.append({"Cleaning": case, "Time with halves": f"{np.median(ratios):.2f}"})
    publish("halves", rows)


def main() -> None:
    """Publish the three tables; the last two need the real run."""
    warnings.simplefilter("ignore")
    recovery()
    if FOLDER.exists():
        one_brain(series := real_run())
        cost(series)
