"""How often n_components="auto" finds the rank, how much it varies, and what it costs."""

import time
import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import publish
from benchmarks.measures import principal_angle
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA, clear_cache, datasets
from nilearn_smfpca.core.replication import REPLICATES

NOISES = {"white": {"noise": 0.1}, "correlated": {"noise": 0.05, "noise_fwhm": 5}}
N_DATA_SETS, N_SUBSAMPLES, RECOVERED = 120, 10, 30  # the last is an angle


def quiet_fit(X, n_components, mesh) -> SMFPCA:
    """Fit without the warnings that the tables show in their own way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return SMFPCA(n_components, mesh=mesh).fit(X)


def one_data_set(noise: str, seed: int) -> tuple[bool, int]:
    """Tell whether a fit of the true rank recovers the span, and how far "auto" is off."""
    random, rank = np.random.default_rng(seed), 1 + seed % 6
    sizes = np.geomspace(random.uniform(3, 8), random.uniform(0.6, 2.5), 7)[-rank:]
    if seed // 6 % 2:  # tie the last two, or all
        sizes[-random.choice([2, 6]) :] = sizes[-1] * 1.3
    n = random.choice([50, 100])
    data = datasets.make_brainstem(score_sd=sizes, n_samples=n, random_state=seed, **NOISES[noise])
    angle = principal_angle(quiet_fit(data.X, rank, data.mesh).components_, data.components)
    return angle < RECOVERED, quiet_fit(data.X, "auto", data.mesh).n_components_ - rank


def replicates_in_noise(noise: str, seed: int) -> bool:
    """Tell whether anything is said to replicate in pure noise."""
    data = datasets.make_brainstem(
        score_sd=[0], n_samples=[30, 50, 100][seed % 3], random_state=seed, **NOISES[noise]
    )
    return quiet_fit(data.X, "auto", data.mesh).reproducibility_.max() >= REPLICATES


def on_a_subsample(structure: str, side: str, seed: int) -> int:
    """Return the count for 80% of the subjects."""
    X, geometry = load(structure, side)
    rows = np.random.default_rng(seed).permutation(len(X))[: len(X) * 4 // 5]
    return quiet_fit(X[rows], "auto", geometry.polymesh()).n_components_


def main() -> None:
    """Publish the rates on simulations, and the counts and costs on real data."""
    rows = []
    for noise in NOISES:
        seeds = range(1000, 1000 + N_DATA_SETS)
        recovered, off = np.transpose(Parallel(-1)(delayed(one_data_set)(noise, s) for s in seeds))
        off = off[recovered > 0]
        false = Parallel(-1)(delayed(replicates_in_noise)(noise, s) for s in seeds[:60])
        rows.append(
            {
                "Noise": noise,
                "Rank found": f"{np.sum(off == 0)} of {len(off)}",
                "Too few": np.sum(off < 0),
                "Too many": np.sum(off > 0),
                "Pure noise replicates": f"{sum(false)} of {len(false)}",
            }
        )
    publish("rank", rows)
    rows = []
    for structure, side in STRUCTURES if FOLDER.exists() else []:
        counts = Parallel(-1)(
            delayed(on_a_subsample)(structure, side, s) for s in range(N_SUBSAMPLES)
        )
        X, geometry = load(structure, side)
        seconds = []
        for n_components in (10, "auto"):
            clear_cache()
            start, model = time.perf_counter(), quiet_fit(X, n_components, geometry.polymesh())
            seconds.append(time.perf_counter() - start)
        rows.append(
            {
                "Structure": f"{side} {structure}",
                "Count": model.n_components_,
                "In 80% subsamples": f"{min(counts)} to {max(counts)}",
                "Time / ten components": f"{seconds[1] / seconds[0]:.1f}",
            }
        )
    publish("rank_real", rows)
