"""Find the subjects whose processing seems to have failed, and say why."""
