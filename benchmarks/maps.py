"""The power, the error rate and the cost of associate_maps."""

import tracemalloc
import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks import associations, real
from benchmarks.common import cortex, publish, realistic_cohort, timed
from benchmarks.designs import NULLS
from benchmarks.study import BOTH, smooth_modes
from nilearn_smfpca import SMFPCA, associate_maps, associate_scores, clear_cache
from nilearn_smfpca.analysis.maps import smoothed
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.fem.surface import Surface
from nilearn_smfpca.inputs.geometry import as_geometry

N_SUBJECTS, N_POWER, N_NULL, N_PERMUTATIONS = 80, 60, 300, 399
SETS = ("thalamus", "caudate", "simulated cortex")
# The FWHM of the bumps and of the rivals' kernels, as shares of the square root of the area.
BUMPS, RIVAL_WIDTHS = (0.08, 0.18, 0.4), (0, 0.04, 0.08, 0.15, 0.25, 0.4)
COHENS_D = 0.4  # of the mean of a map, weighted by the bump


@cache
def maps_of(name: str) -> tuple[np.ndarray, object, Surface]:
    """Load left maps. Simulated ones vary in their global mean too, as thickness does."""
    if name in ("thalamus", "caudate"):
        X, geometry = real.load(name, "left")
    else:
        X = realistic_cohort(cortex("10k")) + np.random.default_rng(1).normal(0, 0.1, (250, 1))
        geometry = as_geometry(cortex("10k"))
    return X, geometry.polymesh(), Surface.of(geometry.joined)


def fitted(X: np.ndarray, name: str) -> SMFPCA:
    """Fit five components at a fixed width."""
    _, mesh, surface = maps_of(name)
    return SMFPCA(5, mesh=mesh, fwhm=0.06 * surface.area**0.5, outliers="ignore").fit(X)


def max_t(X: np.ndarray, x: np.ndarray, fixed: np.ndarray, random: np.random.Generator) -> float:
    """Return the p of the largest t over the vertices, by Freedman and Lane's permutations."""
    basis = np.linalg.qr(fixed)[0]
    X, x = (each - basis @ (basis.T @ each) for each in (X, x))
    drawn = np.array([x, *(random.permutation(x) for _ in range(N_PERMUTATIONS))])
    X = (X / np.linalg.norm(X, axis=0)).astype(np.float32)
    drawn -= drawn @ basis @ basis.T
    largest = np.abs(drawn.astype(np.float32) @ X).max(axis=1) / np.linalg.norm(drawn, axis=1)
    return np.mean(largest >= largest[0])


def with_a_bump(name: str, size: float, seed: int) -> np.ndarray:
    """Tell who finds it: we, the scores, and both rivals at each width."""
    (X, _, surface), random = maps_of(name), np.random.default_rng([seed, BUMPS.index(size)])
    root, group = surface.area**0.5, np.arange(N_SUBJECTS) % 2
    distances = geodesic_distances(surface.mesh, random.integers(X.shape[1]))
    bump = 0.5 ** ((2 * distances / (size * root)) ** 2)
    height = COHENS_D * np.std(X @ bump) / (bump @ bump)
    X = X[random.permutation(len(X))[:N_SUBJECTS]] + np.outer(group, height * bump)
    cohort = pd.DataFrame({"map": list(X), "group": group})
    options = {"n_permutations": N_PERMUTATIONS, "random_state": seed}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = fitted(X, name)
        p = [associate_maps(model, cohort, "group", **options).table.p[0]]
        p.append(associate_scores(model, cohort[["group"]], "group", **options).p_corrected.min())
    fixed = np.c_[np.ones(len(X)), X @ surface.vertex_areas]
    maps = [smoothed(X, surface, width * root) for width in RIVAL_WIDTHS]
    p += [max_t(each, 1.0 * group, fixed[:, :k], random) for k in (1, 2) for each in maps]
    return np.array(p) <= 0.05


def under_the_null(case: str, seed: int) -> np.ndarray:
    """Tell whether p, any vertex of p_img, and any of partial_p_img are significant."""
    random, options, tested = np.random.default_rng(seed), {}, "group"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if case in NULLS:
            design = NULLS[case](random)
            X, table = associations.maps_of(design.noise, random), design.table
            model = SMFPCA(3, mesh=associations.brainstem().mesh, fwhm=8).fit(X)
            options, tested = design.options, design.tested[0]
        else:
            X, group = random.permutation(maps_of(case)[0]), np.arange(74) >= 60
            X = (X[:74] - X.mean(axis=0)) * np.where(group, 1.8, 1)[:, None]
            model, table = fitted(X, case), pd.DataFrame({"group": group})
        cohort = table.reset_index(drop=True).assign(map=list(X))
        row = associate_maps(
            model, cohort, tested, n_permutations=N_PERMUTATIONS, random_state=seed, **options
        ).table.iloc[0]
    return np.array([row.p <= 0.05, row.significant_share, row.partial_significant_share]) > 0


def power() -> None:
    """Publish the shares of studies with a finding. A rival gets its best width for each row."""
    rows = {}
    for name in SETS if real.FOLDER.exists() else SETS[2:]:
        for size in BUMPS:
            runs = Parallel(-1)(delayed(with_a_bump)(name, size, seed) for seed in range(N_POWER))
            shares, width = np.mean(runs, axis=0), size * maps_of(name)[2].area ** 0.5
            rows[f"{name}, {width:.0f} mm"] = [*shares[:2], *shares[2:].reshape(2, -1).max(axis=1)]
    rows["Mean"] = np.mean(list(rows.values()), axis=0)
    names = ["associate_maps", "Scores", "Vertices", "Vertices, global mean fixed"]
    publish("maps_power", _table("Maps, and the bump's FWHM", names, rows, ".0%"))


def error_rate() -> None:
    """Publish the shares of null studies with a finding."""
    rows = {}
    for case in [*NULLS, *SETS[: 2 * real.FOLDER.exists()]]:
        runs = Parallel(-1)(delayed(under_the_null)(case, seed) for seed in range(N_NULL))
        name = case if case in NULLS else f"A small noisy group, real {case}"
        rows[name] = np.mean(runs, axis=0)
    publish("maps_null", _table("No effect", ["p", "p_img", "partial_p_img"], rows, ".1%"))


def cost() -> None:
    """Publish the time beside the default fit's, and the memory for two numbers of draws."""
    meshes = cortex("32k", BOTH)
    X, model = smooth_modes(meshes, 491), SMFPCA("auto", mesh=meshes)
    cohort = pd.DataFrame({"map": list(X), "age": np.random.default_rng(1).uniform(20, 80, 491)})
    fit = timed(model.fit, cohort)
    clear_cache()
    test = timed(associate_maps, model, cohort, "age")
    row = {
        "Fit (s)": f"{fit:.1f}",
        "associate_maps (s)": f"{test:.1f}",
        "Ratio": f"{test / fit:.2f}",
    }
    for count in (1000, 5000):
        tracemalloc.start()
        associate_maps(model, cohort, "age", n_permutations=count)
        row[f"GB for {count:,} permutations"] = f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f}"
        tracemalloc.stop()
    publish("maps_cost", [row])


def _table(heading: str, names: list[str], rows: dict, style: str) -> list[dict]:
    return [
        {heading: key} | {name: format(each, style) for name, each in zip(names, row, strict=True)}
        for key, row in rows.items()
    ]


def main() -> None:
    """Publish all three tables."""
    power()
    error_rate()
    cost()
