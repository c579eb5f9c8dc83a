"""Figures of fitted models. They need matplotlib, which is imported on first use.

Components are chosen by their name, PC1, PC2 and so on, or by their index, from 0.
"""

from nilearn_smfpca.plotting.charts import (
    plot_explained_variance,
    plot_reproducibility,
    plot_selection,
)
from nilearn_smfpca.plotting.scores import plot_association, plot_scores
from nilearn_smfpca.plotting.surfaces import (
    plot_bootstrap,
    plot_components,
    plot_map,
    plot_mode,
    plot_seed_map,
    view_component,
)

__all__ = [
    "plot_association",
    "plot_bootstrap",
    "plot_components",
    "plot_explained_variance",
    "plot_map",
    "plot_mode",
    "plot_reproducibility",
    "plot_scores",
    "plot_seed_map",
    "plot_selection",
    "view_component",
]
