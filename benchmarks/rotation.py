"""How well ten components replicate between halves, with rotation and by ICA and NMF."""

import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import optimize
from sklearn.decomposition import NMF, FastICA

from benchmarks import real
from benchmarks.common import publish
from nilearn_smfpca import SMFPCA
from nilearn_smfpca.analysis.confounds import batch_cautions
from nilearn_smfpca.analysis.maps import smoothed
from nilearn_smfpca.decomposition import fit_of
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.inputs.geometry import as_geometry

COUNT, N_SPLITS, N_CLEAN, WIDTHS = 10, 6, 500, (2, 4, 8)
OURS = {
    "Unrotated": {},
    "Rotated": {"rotation": "varimax"},
    "Rotated, with shrinkage": {"rotation": "varimax", "shrinkage": "auto"},
}


def load(name: str) -> tuple[np.ndarray, dict, Surface]:
    """Join both sides of a structure, or draw noise smoothed to 8 mm on the thalamus."""
    sides = {s: real.load(name if name == "caudate" else "thalamus", s) for s in ("left", "right")}
    meshes = {side: (g.joined.coords, g.joined.faces) for side, (_, g) in sides.items()}
    X, surface = np.hstack([X for X, _ in sides.values()]), Surface.of(as_geometry(meshes).joined)
    if name == "smooth noise":
        X = 10 + smoothed(np.random.default_rng(0).normal(size=X.shape), surface, 8)
    return X, meshes, surface


def components(X: np.ndarray, meshes: dict, surface: Surface) -> list[np.ndarray]:
    """Decompose by our methods, and then at each width by rotation, spatial ICA and NMF."""
    found = [SMFPCA(COUNT, mesh=meshes, **options).fit(X).components_ for options in OURS.values()]
    fixed = (SMFPCA(COUNT, mesh=meshes, fwhm=width, rotation="varimax") for width in WIDTHS)
    found += [model.fit(X).components_ for model in fixed]
    maps = [smoothed(X, surface, width) for width in WIDTHS]
    ica, nmf = FastICA(COUNT, random_state=0), NMF(COUNT, init="nndsvd", random_state=0)
    found += [ica.fit_transform((each - each.mean(axis=0)).T).T for each in maps]
    return found + [nmf.fit(np.maximum(each, 0)).components_ for each in maps]


def agreement(name: str, seed: int) -> list[float]:
    """Return each method's mean Pearson correlation of matched components."""
    X, meshes, surface = load(name)
    halves, means = np.array_split(np.random.default_rng(seed).permutation(X), 2), []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for pair in zip(*(components(half, meshes, surface) for half in halves), strict=True):
            r = np.nan_to_num(np.abs(np.corrcoef(*pair)[:COUNT, COUNT:]))
            means.append(r[optimize.linear_sum_assignment(r, maximize=True)].mean())
    return means


def cautions(size: int, groups: str | None, share: float = 0) -> str:
    """Return how often simulated scores draw a batch caution. Four sites explain a share of PC2."""
    random, family = np.random.default_rng(0), np.arange(160) // size
    X, meshes, _ = load("caudate")
    maps = X.mean(axis=0) + random.normal(size=(160, X.shape[1]))
    cohort = pd.DataFrame({"map": list(maps), "family": family}, [f"s{i}" for i in range(160)])
    fit, count = fit_of(SMFPCA(5, mesh=meshes, fwhm=4).fit(cohort, groups=groups)), 0
    for _ in range(N_CLEAN):
        fit.scores[:] = 0.8 * random.normal(size=(160, 5))[family] + 0.6 * random.normal(
            size=(160, 5)
        )
        fit.scores[:, 1] += np.sqrt(share / (1 - share)) * np.repeat([1, -1, 1, -1], 40)
        table = pd.DataFrame(random.normal(size=(160, 8))[family]).add_prefix("x")
        count += any(batch_cautions(fit, table.assign(sex=table.x0 > 0), []))
    return f"{count / N_CLEAN:.1%}"


def main() -> None:
    """Publish both tables, if the data are there. A rival gets its best width for each row."""
    if not real.FOLDER.exists():
        print(f"Skipping the real data: {real.FOLDER} is absent. Set SMFPCA_TEST_DATA.")
        return
    rows = []
    for name in ("thalamus", "caudate", "smooth noise"):
        means = np.mean(Parallel(-1)(delayed(agreement)(name, s) for s in range(N_SPLITS)), axis=0)
        best = [*means[: len(OURS)], *means[len(OURS) :].reshape(3, -1).max(axis=1)]
        cells = zip([*OURS, "Rotated, best width", "FastICA", "NMF"], best, strict=True)
        rows.append({"Maps": name} | {method: f"{r:.2f}" for method, r in cells})
    publish("rotation", rows)
    cases = {
        "Unrelated": (1, None),
        "Families of four": (4, "family"),
        "Twins, without groups": (2, None),
        "Sites that explain 30% of a score": (1, None, 0.3),
        "Sites that explain 60%": (1, None, 0.6),
    }
    publish("batches", [{name: cautions(*case) for name, case in cases.items()}])
