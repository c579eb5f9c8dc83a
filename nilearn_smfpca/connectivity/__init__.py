"""From time series to seed maps: finding runs, cleaning them and correlating."""

from nilearn_smfpca.connectivity.mapper import RSFCMapper

__all__ = ["RSFCMapper"]
