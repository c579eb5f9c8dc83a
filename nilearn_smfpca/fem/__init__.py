"""Linear finite elements on triangulated surfaces (NumPy and SciPy only)."""
