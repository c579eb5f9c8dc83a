"""The bootstrap's cost as a cohort grows, and its error beside exact refits on the same draws."""

import warnings
from unittest import mock

import numpy as np

from benchmarks import real
from benchmarks.common import cortex, publish, realistic_cohort, timed
from benchmarks.study import BOTH, smooth_modes
from nilearn_smfpca import SMFPCA, bootstrap_components, clear_cache
from nilearn_smfpca.analysis import refit
from nilearn_smfpca.analysis.bootstrap import STABLE
from nilearn_smfpca.core.resampling import refit_alone
from nilearn_smfpca.inputs.geometry import as_geometry


def with_patches(X: np.ndarray, mesh: object, every: int = 10, places: int = 5) -> np.ndarray:
    """Take 1% of the surface from one map in so many, at one of a few places."""
    coords, X = as_geometry(mesh).joined.coords, X.copy()
    for number, row in enumerate(X[::every]):
        distances = np.linalg.norm(coords - coords[number % places * 97], axis=1)
        row[distances < np.quantile(distances, 0.01)] = np.nan
    return X


def exactly() -> object:
    """Make every resample a fit from the start."""

    def resampler(dataset, settings, _model, design, _counts):
        def solve(counts):
            return [refit_alone(dataset, settings, each, design) for each in counts]

        solve.values_per_resample = 1
        return solve

    return mock.patch.object(refit, "Resampler", resampler)


def error(name: str, X: np.ndarray, mesh: object, count: int, fwhm: float) -> dict:
    """Compare the standard errors of the stable components, and the verdicts of all."""
    model = SMFPCA(count, mesh=mesh, fwhm=fwhm).fit(X)
    found = bootstrap_components(model, X, n_resamples=20)
    with exactly():
        exact = bootstrap_components(model, X, n_resamples=20)
    is_stable, is_holed = exact.stability >= STABLE, np.isnan(X).any(axis=0)
    errors = np.abs(found.standard_error / exact.standard_error - 1)[is_stable]
    return {
        "Cohort": name,
        "Stable": f"{is_stable.sum()} of {count}",
        "Same verdict": np.sum((found.stability >= STABLE) == is_stable),
        "Median error": f"{np.median(errors, axis=1).max():.1%}",
        "Largest error": f"{errors.max():.1%}",
        "Largest in the patches": f"{errors[:, is_holed].max():.1%}" if is_holed.any() else "",
    }


def errors() -> None:
    """Publish the errors."""
    mesh = cortex("10k")
    few, many = smooth_modes(mesh, 300), realistic_cohort(mesh, 1500)
    rows = [
        error("1,500 subjects, many weak modes", many, mesh, 10, 15),
        error("1,000 subjects, down to the noise", smooth_modes(mesh, 1000), mesh, 18, 20),
        error("300 subjects, a patch in one map of ten", with_patches(few, mesh), mesh, 5, 20),
        error("300 subjects, the same patch in half", with_patches(few, mesh, 2, 1), mesh, 5, 20),
    ]
    if real.FOLDER.exists():
        X, geometry = real.load("thalamus", "left")
        X = with_patches(X, geometry.polymesh(), places=1)
        rows.append(error("Real thalamus, with a patch", X, geometry.polymesh(), 5, 3))
    publish("bootstrap_error", rows)


def times() -> None:
    """Publish the times of 200 resamples of ten components on fsaverage5, on one thread."""
    mesh, seconds = cortex("10k", BOTH), {}
    few, many = smooth_modes(mesh, 600), smooth_modes(mesh, 6000)
    cases = {"600": few, "600, with patches": with_patches(few, mesh), "6,000": many}
    for name, X in cases.items():
        widths = [15, 15, 15, 21, 21, 21, 30, 30, 30, 42]
        model = SMFPCA(10, mesh=mesh, fwhm=widths, tol=1e-6).fit(X)
        clear_cache()
        seconds[name] = timed(bootstrap_components, model.set_params(n_jobs=1), X)
    rows = [
        {"Subjects": name, "Seconds": f"{each:.1f}", "Relative": f"{each / seconds['600']:.1f}"}
        for name, each in seconds.items()
    ]
    publish("bootstrap_time", rows)


def main() -> None:
    """Publish both tables."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors()
        times()
