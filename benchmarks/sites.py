"""Sites added to the real maps: how near each remedy comes to the clean components."""

import contextlib
import io
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from neuroCombat import neuroCombat
from scipy.linalg import subspace_angles

from benchmarks.common import publish
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA

N_DRAWS = 5
# Each site's subjects and its factor, and how much that factor varies over the surface.
CASES = {
    "A third spread 1.6 times": ([46, 46, 46], [1, 1, 1.6], 0.0),
    "Spreads that vary over the surface": ([46, 46, 46], [0.8, 1, 1.5], 0.3),
    "Sites of 8 among large ones": ([70, 44, 8, 8, 8], [1, 1.4, 0.7, 1, 1.8], 0.2),
    "No difference in spread": ([70, 44, 8, 8, 8], [1, 1, 1, 1, 1], 0.0),
}


def angles(structure: str, side: str, case: str, seed: int) -> dict[str, float]:
    """Return each remedy's mean principal angle, in degrees, to three clean components."""
    warnings.simplefilter("ignore")
    (X, geometry), (counts, factors, unevenness) = load(structure, side), CASES[case]
    random, coords = np.random.default_rng(seed), geometry.joined.coords
    site = random.permutation(np.repeat(np.arange(len(counts)), counts))
    frequencies = random.normal(0, 4 / np.ptp(coords, axis=0).max(), (2, len(counts), 3))
    shifts, bends = np.sqrt(2) * np.cos(
        frequencies @ coords.T + random.uniform(0, 7, (2, len(counts), 1))
    )
    scales = np.array(factors)[:, None] * np.exp(
        unevenness * (bends - np.average(bends, 0, counts))
    )
    spoilt = X.mean(axis=0) + X.std(axis=0) * shifts[site] + (X - X.mean(axis=0)) * scales[site]

    def components(maps: np.ndarray, **options: str) -> np.ndarray:
        model = SMFPCA(3, mesh=geometry.polymesh(), fwhm=4, outliers="ignore", **options)
        return model.fit(pd.DataFrame({"map": list(maps), "site": site.astype(str)})).components_.T

    with contextlib.redirect_stdout(io.StringIO()):
        combat = neuroCombat(spoilt.T, pd.DataFrame({"site": site}), "site")["data"].T
    found = {
        "adjust": components(spoilt, adjust="site"),
        "ComBat": components(combat),
        "adjust_scale": components(spoilt, adjust_scale="site"),
    }
    clean = components(X)
    return {name: np.degrees(subspace_angles(own, clean).mean()) for name, own in found.items()}


def main() -> None:
    """Publish the means over four structures and some draws."""
    rows = []
    for case in CASES if FOLDER.exists() else []:
        jobs = (delayed(angles)(*own, case, seed) for own in STRUCTURES for seed in range(N_DRAWS))
        rows.append(
            {"Sites": case, **pd.DataFrame(Parallel(-1)(jobs)).mean().map("{:.1f}°".format)}
        )
    if rows:
        publish("sites", rows)
