"""The paper's simulation studies, and two more, against the rival methods."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.utils import Bunch

from benchmarks import rivals
from benchmarks.common import RESULTS, publish
from benchmarks.measures import errors, principal_angle
from nilearn_smfpca import SMFPCA, datasets
from nilearn_smfpca.inputs.geometry import as_geometry

MEASURES = ["Angle", "Components", "Scores", "Signals"]
LEFT = {"left": "fsaverage5"}


@dataclass(frozen=True)
class Study:
    """A generator, and the settings of the rivals that suit its surface."""

    title: str
    generate: Callable[..., Bunch]
    n_data_sets: int
    bandwidth: float | None = 2.5  # of the iterated heat kernel; the paper's, in mm
    nilearn_fwhm: float | None = 6.0  # a customary width, in mm
    extra: str = ""


STUDIES = {
    "brainstem": Study("1: Brainstem", datasets.make_brainstem, 100),
    "sphere": Study("2: Sphere", datasets.make_sphere, 100, 0.16, 0.38, "splines"),
    "mismatch": Study("3: Mismatch", partial(datasets.make_sphere, mismatch=True), 100, None, None),
    "correlated": Study(
        "4a: Correlated noise", partial(datasets.make_brainstem, noise=0.05, noise_fwhm=5), 100
    ),
    "folded": Study(
        "4b: Folded cortex",
        partial(datasets.make_maps, LEFT, "bumps", size=12, noise=0.04),
        20,
        extra="euclidean",
    ),
}


@cache
def _euclidean_kernels() -> list:
    mesh = as_geometry(LEFT).joined
    return [rivals.euclidean_kernel(mesh, fwhm) for fwhm in (4, 6, 8, 11, 14, 18, 23)]


def smfpca(data: Bunch, **options) -> rivals.Estimate:
    """Fit at the default settings but for the options."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The scores of components")  # the angle shows it
        model = SMFPCA(len(data.components), mesh=data.mesh, outliers="ignore", **options).fit(
            data.X
        )
    return rivals.Estimate(model.components_, model.scores_, model.mean_, model.reconstruct(data.X))


def one_data_set(study: Study, seed: int) -> list[dict]:
    """Run every method on one data set."""
    data = study.generate(random_state=seed)
    X, mesh, k = data.X, as_geometry(data.mesh).joined, len(data.components)

    def loss(estimate: rivals.Estimate) -> float:
        return principal_angle(estimate.components, data.components)

    smoothed = {"PCA": X}
    if study.bandwidth:
        smoothed["Heat kernel, F-test"] = rivals.iterated_heat_kernel(X, mesh, study.bandwidth)
    if study.nilearn_fwhm:
        smoothed["nilearn smoothing"] = rivals.nilearn_smoothing(X, mesh, study.nilearn_fwhm)
    if study.extra == "splines":
        smoothed["Spherical splines"] = rivals.spherical_splines(X, mesh)
    found = {name: rivals.pca(maps, mesh, k) for name, maps in smoothed.items()}
    if study.extra == "euclidean":
        versions = (X @ kernel.T for kernel in _euclidean_kernels())
        found["3-D smoothing, truth-tuned"] = rivals.best_with_truth(versions, mesh, k, loss)
    fits = [rivals.pca(version, mesh, k) for version in rivals.diffusion_path(X, mesh)]
    found["Pre-smoothing, truth-tuned"] = min(fits, key=loss)
    found["Pre-smoothing, tuned for signals"] = min(
        fits, key=lambda fit: errors(fit, data)["Signals"]
    )
    found["SM-FPCA, GCV"] = smfpca(data, selection="gcv")
    found["SM-FPCA, K-fold"] = smfpca(data)
    found["The same, by inverse_transform"] = replace(found["SM-FPCA, K-fold"], signals=None)
    found["SM-FPCA, adaptive"] = smfpca(data, penalty="adaptive")
    return [{"Method": name, **errors(estimate, data)} for name, estimate in found.items()]


def draw(results: dict[str, pd.DataFrame]) -> None:
    """Draw one row of box plots per study."""
    from matplotlib import pyplot as plt

    heights = [table.Method.nunique() + 1 for table in results.values()]
    figure, grid = plt.subplots(
        len(results), 4, figsize=(12, 14), sharey="row", layout="constrained", height_ratios=heights
    )
    for (name, table), panels in zip(results.items(), grid, strict=True):
        methods = table.groupby("Method", sort=False)
        for measure, axes in zip(MEASURES, panels, strict=True):
            boxes = axes.boxplot(
                [rows[measure] for _, rows in methods],
                orientation="horizontal",
                patch_artist=True,
                medianprops={"color": "black"},
                flierprops={"markersize": 2},
            )
            for box, (method, _) in zip(boxes["boxes"], methods, strict=True):
                box.set_facecolor("C0" if "SM-FPCA" in method or "same" in method else "0.8")
            axes.set(
                xscale="log", xlabel="Angle (degrees)" if measure == "Angle" else f"{measure}, MSE"
            )
            ticks = [f"{each:.2g}" for each in np.geomspace(*axes.get_xlim(), 7)[1::2]]
            axes.set_xticks([float(each) for each in ticks], ticks)
            axes.minorticks_off()
            axes.tick_params(labelsize=8)
        panels[0].set_yticks(1 + np.arange(len(methods)), [method for method, _ in methods])
        panels[0].invert_yaxis()
        panels[0].set_title(STUDIES[name].title, loc="left")
    figure.savefig(RESULTS / "accuracy.png", dpi=90)


def main() -> None:
    """Publish the median of each measure, and the box plots."""
    results, rows = {}, []
    for name, study in STUDIES.items():
        runs = Parallel(-1)(delayed(one_data_set)(study, seed) for seed in range(study.n_data_sets))
        results[name] = pd.DataFrame([row for run in runs for row in run])
        medians = results[name].groupby("Method", sort=False).median()
        print(study.title, medians.to_string(), sep="\n", flush=True)
        for position, (method, values) in enumerate(medians.iterrows()):
            cells = {measure: f"{values[measure]:.3g}" for measure in MEASURES}
            rows.append({"Study": "" if position else study.title, "Method": method, **cells})
    publish("accuracy", rows)
    draw(results)
