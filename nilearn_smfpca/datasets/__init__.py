"""Simulated data with known truth, and a fetcher of real data."""

from nilearn_smfpca.datasets.simulated import (
    make_brainstem,
    make_maps,
    make_resting_state,
    make_sphere,
)
from nilearn_smfpca.datasets.sudmex import fetch_sudmex_thalamus

__all__ = [
    "fetch_sudmex_thalamus",
    "make_brainstem",
    "make_maps",
    "make_resting_state",
    "make_sphere",
]
