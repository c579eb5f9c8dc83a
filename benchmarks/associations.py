"""The error rate of associate_scores, and its power beside vertex-wise tests."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from nilearn.mass_univariate import permuted_ols

from benchmarks.common import publish
from nilearn_smfpca import SMFPCA, associate_scores, datasets
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.inputs.geometry import as_geometry

N_SUBJECTS, N_NULL, N_POWER, N_PERMUTATIONS = 80, 1000, 100, 499
NULLS = ["confounded covariate", "twins", "twins, without groups"]
EFFECTS = {"broad": (14, 0.04), "focal": (2, 0.2)}  # the SD of a bump in mm, and its height


@cache
def _surface():
    return datasets.make_brainstem()


def maps_of(scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Mix the three components of study 1, and add its noise."""
    return scores * [5, 3, 1] @ _surface().components + random.normal(0, 0.1, (len(scores), 642))


def rejects(X: np.ndarray, table: pd.DataFrame, tested: list[str], k: int = 3, **options) -> bool:
    """Tell whether any corrected p is at most 5%."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SMFPCA(k, mesh=_surface().mesh, fwhm=8).fit(X)
    effects = associate_scores(model, table, tested, n_permutations=N_PERMUTATIONS, **options)
    return bool((effects.p_corrected <= 0.05).any())


def under_the_null(case: str, seed: int) -> bool:
    """Test a number and a label of three levels, which have no effect of their own."""
    random, family = np.random.default_rng(seed), np.arange(N_SUBJECTS)
    if "twins" in case:  # 25 pairs, 5 trios and 15 singletons
        family = np.repeat(np.arange(45), [2] * 25 + [3] * 5 + [1] * 15)
    shared = random.normal(size=(N_SUBJECTS, 6))[family]
    scores = 0.9 * shared[:, :3] + 0.45 * random.normal(size=(N_SUBJECTS, 3))
    sex = shared[:, 3] > 0
    table = pd.DataFrame({"age": shared[:, 4] + 2 * sex, "sex": sex, "family": family})
    table["group"] = pd.qcut(shared[:, 5] + sex, 3, labels=list("abc"))
    X, groups = maps_of(scores + 1.5 * sex[:, None], random), "family" if case == "twins" else None
    return rejects(X, table, ["age", "group"], adjust="sex", groups=groups, random_state=seed)


def with_an_effect(effect: str, seed: int) -> tuple[bool, bool]:
    """Tell whether five components, and vertex-wise tests, find a bump that grows with age."""
    random, (width, height) = np.random.default_rng(seed), EFFECTS[effect]
    distances = geodesic_distances(as_geometry(_surface().mesh).joined, random.integers(642))
    age = random.normal(size=N_SUBJECTS)
    X = maps_of(random.normal(size=(N_SUBJECTS, 3)), random)
    X += np.outer(age, height / 2 * np.exp(-((distances / width) ** 2) / 2))
    by_vertex = permuted_ols(age[:, None], X, n_perm=N_PERMUTATIONS, random_state=seed, verbose=0)
    ours = rejects(X, pd.DataFrame({"age": age}), ["age"], 5, random_state=seed)
    return ours, by_vertex["logp_max_t"].max() >= -np.log10(0.05)


def main() -> None:
    """Publish the share of simulations with a finding."""
    rows = []
    for case in NULLS:
        found = Parallel(-1)(delayed(under_the_null)(case, seed) for seed in range(N_NULL))
        rows.append(
            {"Simulation": f"No effect; {case}", "associate_scores": f"{np.mean(found):.1%}"}
        )
    for effect in EFFECTS:
        found = Parallel(-1)(delayed(with_an_effect)(effect, seed) for seed in range(N_POWER))
        ours, theirs = (f"{each:.0%}" for each in np.mean(found, axis=0))
        rows.append(
            {"Simulation": f"A {effect} effect", "associate_scores": ours, "permuted_ols": theirs}
        )
    publish("associations", rows)
