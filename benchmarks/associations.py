"""The error rate of associate_scores, and its power beside the usual tests."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from benchmarks.common import publish
from benchmarks.designs import EFFECTS, NULLS, Design
from nilearn_smfpca import SMFPCA, associate_scores, datasets
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.inputs.geometry import as_geometry

N_SUBJECTS, N_NULL, N_POWER, N_PERMUTATIONS = 80, 1000, 100, 499
BUMPS = {"broad": (14, 0.04), "focal": (2, 0.2)}  # the SD of a bump in mm, and its height


@cache
def brainstem():
    """Make the surface and the components of study 1."""
    return datasets.make_brainstem()


def maps_of(scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Mix the three components of study 1, and add its noise."""
    return scores * [5, 3, 1] @ brainstem().components + random.normal(0, 0.1, (len(scores), 642))


def analysed(
    X: np.ndarray, design: Design, seed: int, k: int = 3
) -> tuple[SMFPCA, pd.DataFrame, bool]:
    """Fit and test. Also tell whether the test warned of too few subjects."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = design.table.reset_index(drop=True)
        model = SMFPCA(k, mesh=brainstem().mesh, fwhm=8).fit(X)
        options = design.options | {"n_permutations": N_PERMUTATIONS, "random_state": seed}
        effects = associate_scores(model, table, design.tested, **options)
    return model, effects, any("Too few" in str(each.message) for each in caught)


def under_the_null(case: str, seed: int) -> tuple[bool, bool, float, bool]:
    """Return any finding, by us and by Bonferroni's least squares; the coverage; and a warning."""
    random = np.random.default_rng(seed)
    design = NULLS[case](random)
    _, effects, is_warned = analysed(maps_of(design.noise, random), design, seed)
    bounds = effects[["ci_low", "standardized_low", "ci_high", "standardized_high"]].dropna()
    covers = (bounds.to_numpy()[:, :2] < 0) & (bounds.to_numpy()[:, 2:] > 0)
    coverage = covers.mean() if covers.size else np.nan
    return (
        effects.p_corrected.min() <= 0.05,
        effects.p.min() <= 0.05 / len(effects),
        coverage,
        is_warned,
    )


def power(case: str, seed: int) -> tuple[bool, bool]:
    """Tell whether we, and the usual test, find an effect on the first component."""
    random, (make, size, is_paired) = np.random.default_rng(seed), EFFECTS[case]
    design = make(random)
    scores = design.noise + np.outer(design.signal, [size, 0, 0])
    model, effects, _ = analysed(maps_of(scores * [1, 0.3, 0.3], random), design, seed, k=1)
    usual = effects.p[0]
    if is_paired:
        table = design.table.assign(score=model.scores_[:, 0])
        pairs = table.pivot(index="participant_id", columns="session_id", values="score").dropna()
        usual = stats.ttest_rel(pairs["0"], pairs["1"]).pvalue
    return effects.p_permuted[0] <= 0.05, usual <= 0.05


def with_an_effect(effect: str, seed: int) -> tuple[bool, bool]:
    """Tell whether five components, and vertex-wise tests, find a bump that grows with age."""
    random, (width, height) = np.random.default_rng(seed), BUMPS[effect]
    distances = geodesic_distances(as_geometry(brainstem().mesh).joined, random.integers(642))
    age = random.normal(size=N_SUBJECTS)
    X = maps_of(random.normal(size=(N_SUBJECTS, 3)), random)
    X += np.outer(age, height / 2 * np.exp(-((distances / width) ** 2) / 2))
    by_vertex = permuted_ols(age[:, None], X, n_perm=N_PERMUTATIONS, random_state=seed, verbose=0)
    effects = analysed(X, Design(pd.DataFrame({"age": age}), ["age"], age, X), seed, k=5)[1]
    return effects.p_corrected.min() <= 0.05, by_vertex["logp_max_t"].max() >= -np.log10(0.05)


def _shares(function, case: str, count: int) -> list[str]:
    found = Parallel(-1)(delayed(function)(case, seed) for seed in range(count))
    return ["" if np.isnan(each) else f"{each:.1%}" for each in np.mean(found, axis=0)]


def main() -> None:
    """Publish the shares of simulations with a finding."""
    names = ["No effect", "False positives", "By least squares", "Coverage", "Warned"]
    rows = [[case, *_shares(under_the_null, case, N_NULL)] for case in NULLS]
    publish("associations", [dict(zip(names, row, strict=True)) for row in rows])
    names, rows = ["An effect", "Found", "By the rival", "Rival"], []
    for case, (_, _, is_paired) in EFFECTS.items():
        rival = "paired t test" if is_paired else "least squares"
        rows.append([case, *_shares(power, case, N_NULL), rival])
    for case in BUMPS:
        rows.append([f"A {case} bump", *_shares(with_an_effect, case, N_POWER), "vertex-wise test"])
    publish("power", [dict(zip(names, row, strict=True)) for row in rows])
