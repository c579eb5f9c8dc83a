"""That shrinkage does no harm, is not taken for evidence, and what it costs."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.accuracy import STUDIES, smfpca
from benchmarks.common import cortex, publish, realistic_cohort, timed
from benchmarks.gain import both_sides
from benchmarks.measures import principal_angle
from benchmarks.real import FOLDER
from nilearn_smfpca import SMFPCA, bootstrap_components, clear_cache, score_reliability
from nilearn_smfpca.fem.shapes import icosphere

N_TRIALS, N_SUBJECTS = 20, 30


def angles(study: str, seed: int) -> list[float]:
    """Return the angle to the truth, without shrinkage and with it."""
    warnings.simplefilter("ignore")
    data = STUDIES[study].generate(random_state=seed)
    fits = (smfpca(data, shrinkage=each) for each in (None, "auto"))
    return [principal_angle(fit.components, data.components) for fit in fits]


def two_spheres() -> tuple[dict, np.ndarray]:
    """Return a mirrored pair, and two patterns: one on the left alone, one on both sides."""
    sphere = icosphere(3)
    mesh = {
        "left": (sphere.coords, sphere.faces),
        "right": (sphere.coords * [-1, 1, 1], sphere.faces),
    }
    one, both = (np.exp(4 * (sphere.coords[:, axis] - 1)) for axis in (1, 2))
    return mesh, np.array([np.r_[one, 0 * one], np.r_[both, both]])


def on_spheres(seed: int) -> list[float]:
    """Return the one-sided pattern's energy on its side, what the bands cover, and noise's fate."""
    warnings.simplefilter("ignore")
    (mesh, patterns), random = two_spheres(), np.random.default_rng(seed)
    noise = random.normal(size=(2, N_SUBJECTS, patterns.shape[1]))
    X = random.normal(size=(N_SUBJECTS, 2)) * [3, 1] @ patterns + 0.7 * noise[0]
    model = SMFPCA(2, mesh=mesh, shrinkage="auto", outliers="ignore").fit(X)
    bootstrap, left = bootstrap_components(model, X), np.split(model.components_[0] ** 2, 2)[0]
    # The bands are for the population's components at the same smoothing.
    root = np.array([[3], [1]]) * patterns
    truth = SMFPCA(2, mesh=mesh, alpha=model.alpha_, outliers="ignore").fit(np.r_[root, -root])
    truth = (
        truth.components_ * np.sign(np.sum(truth.components_ * model.components_, axis=1))[:, None]
    )
    widths = bootstrap.critical_ratio[:, None] * bootstrap.standard_error
    empty = SMFPCA("auto", mesh=mesh, shrinkage="auto", outliers="ignore").fit(noise.mean(axis=0))
    return [
        left.sum() / np.sum(model.components_[0] ** 2),
        np.all(np.abs(model.components_ - truth) <= widths, axis=1).mean(),
        np.mean((bootstrap.lower <= truth) & (truth <= bootstrap.upper)),
        empty.reproducibility_.max() >= 0.7,
        bootstrap_components(empty, noise.mean(axis=0)).stability.max() >= 0.9,
        score_reliability(empty, *noise).icc[0],
    ]


def among_real_maps(seed: int) -> float:
    """Add a pattern to the left thalamus alone, and return the share that stays there."""
    warnings.simplefilter("ignore")
    (X, geometry), random = both_sides("thalamus"), np.random.default_rng(seed)
    X, coords, is_left = (
        random.permutation(X)[:N_SUBJECTS],
        geometry.joined.coords,
        geometry.sides == "left",
    )
    pattern = is_left * np.exp(-np.sum((coords - random.choice(coords[is_left])) ** 2, axis=1) / 50)
    X = X + 2 * np.linalg.norm(X.std(axis=0)) * random.normal(
        size=(len(X), 1)
    ) * pattern / np.linalg.norm(pattern)
    found = SMFPCA(5, mesh=geometry.polymesh(), shrinkage="auto").fit(X).components_[0]
    return float(np.sum(found[is_left] ** 2) / np.sum(found**2))


def cost() -> float:
    """Return the time of a fit of 100 subjects on fsaverage5, relative to the default's."""
    X = realistic_cohort(cortex("10k", ("left", "right")), 100)

    def seconds(shrinkage: str | None) -> float:
        clear_cache()
        return timed(SMFPCA(mesh="fsaverage5", shrinkage=shrinkage, outliers="ignore").fit, X)

    return float(np.median([seconds("auto") / seconds(None) for _ in range(9)]))


def main() -> None:
    """Publish one figure for each question."""
    rows, seeds = {}, range(N_TRIALS)
    for study in ("brainstem", "sphere", "mismatch"):
        plain, shrunk = np.mean(Parallel(-1)(delayed(angles)(study, s) for s in seeds), axis=0)
        rows[f"Angle to the truth over the default's, simulation {STUDIES[study].title}"] = (
            f"{shrunk / plain:.2f}"
        )
    found = np.array(Parallel(-1)(delayed(on_spheres)(seed) for seed in seeds))
    _, bands, pointwise, replicates, is_stable, icc = found.mean(axis=0)
    rows["Least energy of a one-sided pattern on its side, simulated"] = f"{found[:, 0].min():.1%}"
    if FOLDER.exists():
        shares = Parallel(-1)(delayed(among_real_maps)(seed) for seed in seeds)
        rows["The same, added to real thalami"] = f"{min(shares):.1%}"
    rows |= {
        "95% bands that hold over a whole component": f"{bands:.0%}",
        "95% intervals that hold at a vertex": f"{pointwise:.0%}",
        "Cohorts of pure noise that replicate": f"{replicates:.0%}",
        "Cohorts of pure noise with a stable component": f"{is_stable:.0%}",
        "Mean reliability of pure noise": f"{icc:.2f}",
        "Time over the default's, 100 subjects on fsaverage5": f"{cost():.1f}",
    }
    publish("shrinkage", [{"Check": check, "Result": result} for check, result in rows.items()])
