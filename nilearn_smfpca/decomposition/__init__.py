"""SMFPCA, and the record of a fit."""

from nilearn_smfpca.decomposition.estimator import SMFPCA

__all__ = ["SMFPCA"]
