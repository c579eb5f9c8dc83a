"""Smooth Manifold Functional PCA for nilearn."""

from nilearn_smfpca import datasets, exceptions, plotting
from nilearn_smfpca._version import __version__
from nilearn_smfpca.analysis.associations import associate_scores
from nilearn_smfpca.analysis.bootstrap import bootstrap_components
from nilearn_smfpca.analysis.maps import associate_maps
from nilearn_smfpca.analysis.matching import match_components
from nilearn_smfpca.analysis.new_cohort import adapt_model
from nilearn_smfpca.analysis.regions import region_table
from nilearn_smfpca.analysis.reliability import score_reliability
from nilearn_smfpca.connectivity import RSFCMapper
from nilearn_smfpca.connectivity.fmriprep import runs_from_fmriprep
from nilearn_smfpca.connectivity.runs import Run
from nilearn_smfpca.decomposition import SMFPCA
from nilearn_smfpca.fem.cache import cache_info, clear_cache
from nilearn_smfpca.fitting.params import alpha_grid
from nilearn_smfpca.inputs.cohort_table import load_cohort
from nilearn_smfpca.inputs.images import load_surface_image
from nilearn_smfpca.inputs.points import PointSamples
from nilearn_smfpca.storage.saving import load_model, save_model
from nilearn_smfpca.storage.writing import save_surface_image

__all__ = [
    "SMFPCA",
    "PointSamples",
    "RSFCMapper",
    "Run",
    "__version__",
    "adapt_model",
    "alpha_grid",
    "associate_maps",
    "associate_scores",
    "bootstrap_components",
    "cache_info",
    "clear_cache",
    "datasets",
    "exceptions",
    "load_cohort",
    "load_model",
    "load_surface_image",
    "match_components",
    "plotting",
    "region_table",
    "runs_from_fmriprep",
    "save_model",
    "save_surface_image",
    "score_reliability",
]
