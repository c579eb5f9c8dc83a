"""How often the bootstrap's intervals and bands cover the smoothed population component."""

import warnings

import numpy as np
from joblib import Parallel, delayed

from benchmarks.common import publish
from nilearn_smfpca import SMFPCA, bootstrap_components, datasets

FWHM, NOISE, N_DATA_SETS = 8.0, 0.1, 200
CASES = [((20, 10, 5), 50), ((20, 10, 5), 200), ((5, 3, 1), 50), ((10, 10, 5), 50)]


def population_components(score_sd: tuple[float, ...]) -> np.ndarray:
    """Fit a sample whose covariance is exactly the population's."""
    data = datasets.make_brainstem(score_sd=score_sd)
    root = np.vstack([np.diag(score_sd) @ data.components, NOISE * np.eye(data.X.shape[1])])
    return (
        SMFPCA(mesh=data.mesh, fwhm=FWHM, outliers="ignore")
        .fit(np.vstack([root, -root]))
        .components_
    )


def one_data_set(score_sd: tuple, n: int, truth: np.ndarray, seed: int) -> list[np.ndarray]:
    """Return each component's share of covered vertices, whether the band held, and stability."""
    data = datasets.make_brainstem(score_sd=score_sd, n_samples=n, noise=NOISE, random_state=seed)
    model = SMFPCA(mesh=data.mesh, fwhm=FWHM, outliers="ignore").fit(data.X)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Unstable components")  # the table shows it
        result = bootstrap_components(model, data.X, random_state=seed)
    truth = truth * np.sign(np.sum(truth * model.components_, axis=1, keepdims=True))
    band = result.critical_ratio[:, None] * result.standard_error
    holds = np.all(np.abs(model.components_ - truth) <= band, axis=1)
    return [
        np.mean((result.lower <= truth) & (truth <= result.upper), axis=1),
        holds,
        result.stability,
    ]


def main() -> None:
    """Publish the mean coverage of 95% intervals and the mean stability."""
    rows = []
    for score_sd, n in CASES:
        truth = population_components(score_sd)
        runs = Parallel(-1)(
            delayed(one_data_set)(score_sd, n, truth, s) for s in range(N_DATA_SETS)
        )
        coverage, band, stability = np.mean(runs, axis=0)
        rows.append(
            {
                "Score SDs": ", ".join(map(str, score_sd)),
                "Subjects": n,
                "Pointwise (%)": ", ".join(f"{100 * each:.0f}" for each in coverage),
                "Whole component (%)": ", ".join(f"{100 * each:.1f}" for each in band),
                "Stability": ", ".join(f"{each:.2f}" for each in stability),
            }
        )
    publish("coverage", rows)
