"""False positives in null studies that combine the features of a design."""

import itertools
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.common import publish
from nilearn_smfpca import SMFPCA, associate_maps, associate_scores
from nilearn_smfpca.exceptions import InferenceWarning
from nilearn_smfpca.fem.shapes import cube_sphere

FEATURES = (
    "adjust",
    "adjust_scale",
    "visits",
    "families",
    "dropout",
    "missing regions",
    "exclusion",
    "shrinkage",
    "a small noisy group",
    "rotation",
    "adjust_global",
)
N_STUDIES, N_PEOPLE, N_PERMUTATIONS = 800, 90, 199
SPHERE = cube_sphere(5)
MESH = (50 * SPHERE.coords, SPHERE.faces)


def drawn_features(seed: int) -> set[str]:
    """Give a study each feature by the toss of a coin, so a quarter of them have any one pair."""
    return set(
        itertools.compress(FEATURES, np.random.default_rng([seed, 0]).random(len(FEATURES)) < 0.5)
    )


def study(features: set[str], seed: int, n: int = N_PEOPLE) -> tuple[pd.DataFrame, dict, dict]:
    """Draw a cohort in which only age has an effect. Also return the model's and tests' options.

    Dropout means a further visit, which people with a low last score tend to miss.
    """
    random, (x, _, z) = np.random.default_rng([seed, 1]), SPHERE.coords.T
    n_visits = 1 + ("visits" in features) + ("dropout" in features)
    family = np.arange(n) // (2 if "families" in features else 1)
    has_sites = bool({"adjust", "adjust_scale"} & features)
    site, is_noisy = family % 3 * has_sites, "a small noisy group" in features
    chance = (0.2 if is_noisy else 0.5) * (1 + 0.5 * (site - 1) * has_sites)
    is_patient = random.random(n)[family] < chance
    age = random.normal(size=n)[family] + 0.5 * is_patient
    spread = np.where(is_patient & is_noisy, 1.8, 1)[:, None, None]
    level = 0.6 * random.normal(size=(n, 1, 2))[family] + 0.7 * random.normal(size=(n, 1, 2))
    scores = spread * (level + 0.35 * random.normal(size=(n, n_visits, 2)))
    came = np.ones((n, n_visits), dtype=bool)
    if "dropout" in features:
        came[:, -1] = random.random(n) > np.where(scores[:, -2, 0] < 0, 0.5, 0.1)
    who, visit = np.nonzero(came)
    maps = (scores[who, visit] + 0.5 * age[who, None]) * [1, 0.5] @ [z**0, 3**0.5 * z]
    maps += np.outer(site[who], 1 + x)
    maps += random.normal(size=maps.shape) * (0.5 + 0.3 * site[who, None])
    if "missing regions" in features:
        maps[np.ix_(is_patient[who] & (random.random(len(who)) < 0.8), z > 0.5)] = np.nan
    if "exclusion" in features:
        maps[random.choice(np.flatnonzero(is_patient[who]), 2, replace=False)] *= 100
    columns = {"age": age, "site": np.array(list("abc"))[site], "family": family}
    columns["group"] = np.where(is_patient, "patient", "control")
    table = pd.DataFrame(columns).iloc[who].assign(map=list(maps))
    table.index = [
        f"sub-{i:02}" + f"_ses-{v}" * (n_visits > 1) for i, v in zip(who, visit, strict=True)
    ]
    options = {name: "site" for name in ("adjust", "adjust_scale") if name in features}
    options["outliers"] = "exclude" if "exclusion" in features else "ignore"
    options["shrinkage"] = "auto" if "shrinkage" in features else None
    options["rotation"] = "varimax" if "rotation" in features else None
    options["adjust_global"] = "adjust_global" in features
    tested = ["group", "age:group", *["session_id", "group:session_id"] * (n_visits > 1)]
    return table, options, {"tested": tested, "adjust": "age"}


def fitted(table: pd.DataFrame, options: dict, features: set[str]) -> SMFPCA:
    """Fit two components at a fixed width."""
    groups = "family" if "families" in features else None
    return SMFPCA(2, mesh=MESH, fwhm=20, **options).fit(table, groups=groups)


def under_the_null(seed: int) -> list[bool]:
    """Tell whether a study's scores, and its maps, give a finding, and whether the tests warned."""
    table, options, tests = study(features := drawn_features(seed), seed)
    tests |= {"n_permutations": N_PERMUTATIONS, "random_state": seed}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = fitted(table, options | {"n_jobs": 1}, features)
        caught.clear()
        of_scores = associate_scores(model, table.drop(columns="map"), **tests)
        is_warned = any(each.category is InferenceWarning for each in caught)
        of_maps = associate_maps(model, table, **tests).table
    return [each.p_corrected.min() <= 0.05 for each in (of_scores, of_maps)] + [is_warned]


def main() -> None:
    """Publish each pair's false positives: of the scores without a warning, and of the maps."""
    runs = Parallel(-1)(map(delayed(under_the_null), range(N_STUDIES)))
    found, in_maps, warned = np.transpose(runs)
    has = np.array(
        [[name in drawn_features(seed) for name in FEATURES] for seed in range(N_STUDIES)]
    )
    counts = has.T * 1 @ has
    for table, is_false in (("combinations", found & ~warned), ("combinations_maps", in_maps)):
        shares = has.T * (1 * is_false) @ has / counts
        rows = [
            {"With": name} | {FEATURES[j]: f"{shares[i, j]:.1%}" for j in range(i)}
            for i, name in enumerate(FEATURES)
        ]
        publish(table, rows[1:])
    overall = {"Studies": N_STUDIES, "Fewest with a pair": counts.min()}
    shares = {"False positives": found, "Without a warning": found & ~warned, "Warned": warned}
    shares["False positives of the maps"] = in_maps
    publish("combinations_overall", [overall | {k: f"{v.mean():.1%}" for k, v in shares.items()}])
