"""The SM-FPCA algorithm on plain arrays. Nothing here imports nilearn."""
