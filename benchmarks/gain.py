"""How many subjects plain PCA needs to match each method, on real maps."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks import rivals
from benchmarks.common import publish
from benchmarks.real import FOLDER, STRUCTURES, load
from nilearn_smfpca import SMFPCA
from nilearn_smfpca.fem.mesh import Mesh

N_COMPONENTS, N_HELD_OUT, N_SPLITS, CUSTOMARY_FWHM = 5, 38, 40, 6
SIZES, PCA_SIZES = (25, 50), (8, 12, 18, 25, 32, 40, 50, 62, 75, 100)


def share_in_span(components: np.ndarray, held_out: np.ndarray) -> float:
    """Return the share of the held-out subjects' variance that lies in the components' span."""
    centred = held_out - held_out.mean(axis=0)
    return float(np.sum((centred @ np.linalg.qr(components.T)[0]) ** 2) / np.sum(centred**2))


def cross_validated_smoothing(X: np.ndarray, mesh: Mesh) -> np.ndarray:
    """Smooth by the heat kernel whose components best span unsmoothed subjects in five folds."""
    folds = np.arange(len(X)) % 5

    def quality(smoothed: np.ndarray) -> float:
        fits = (rivals.pca(smoothed[folds != fold], mesh, N_COMPONENTS) for fold in range(5))
        return sum(share_in_span(fit.components, X[folds == fold]) for fold, fit in enumerate(fits))

    return max(rivals.diffusion_path(X, mesh, max_steps=60), key=quality)


def one_split(structure: str, side: str, seed: int) -> tuple[list[float], list[list[float]]]:
    """Return plain PCA's share at many sizes, and the other methods' at two."""
    X, geometry = load(structure, side)
    held_out, pool = np.split(np.random.default_rng(seed).permutation(X), [N_HELD_OUT])

    def by_pca(maps: np.ndarray) -> float:
        return share_in_span(rivals.pca(maps, geometry.joined, N_COMPONENTS).components, held_out)

    customary, shares = (
        rivals.nilearn_smoothing(pool[: max(SIZES)], geometry.joined, CUSTOMARY_FWHM),
        [],
    )
    for n in SIZES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = SMFPCA(N_COMPONENTS, mesh=geometry.polymesh()).fit(pool[:n])
        tuned = cross_validated_smoothing(pool[:n], geometry.joined)
        shares.append(
            [by_pca(customary[:n]), by_pca(tuned), share_in_span(model.components_, held_out)]
        )
    return [by_pca(pool[:n]) for n in PCA_SIZES], shares


def main() -> None:
    """Publish each method's mean share, and the size at which plain PCA's curve reaches it."""
    rows = []
    for structure, side in STRUCTURES if FOLDER.exists() else []:
        runs = Parallel(-1)(delayed(one_split)(structure, side, seed) for seed in range(N_SPLITS))
        curve, shares = (np.mean(each, axis=0) for each in zip(*runs, strict=True))
        for n, own in zip(SIZES, shares, strict=True):
            needed = np.exp(np.interp(own, curve, np.log(PCA_SIZES)))
            cells = [f"{share:.1%} ({size:.0f})" for share, size in zip(own, needed, strict=True)]
            names = [
                f"Pre-smoothing, {CUSTOMARY_FWHM} mm",
                "Pre-smoothing, cross-validated",
                "SM-FPCA",
            ]
            row = {
                "Structure": f"{side} {structure}",
                "n": n,
                "PCA": f"{curve[PCA_SIZES.index(n)]:.1%}",
            }
            rows.append(row | dict(zip(names, cells, strict=True)))
    if rows:
        publish("gain", rows)
