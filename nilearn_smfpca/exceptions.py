"""The classes of this package's warnings, by which they can be filtered or turned into errors."""

__all__ = ["InferenceWarning", "InputWarning", "OutlierWarning", "SMFPCAWarning"]


class SMFPCAWarning(UserWarning):
    """The base of all warnings, except scikit-learn's own ``ConvergenceWarning``."""


class InputWarning(SMFPCAWarning):
    """A file, a table or an argument may not mean what it was read to mean."""


class OutlierWarning(SMFPCAWarning):
    """Some subjects' maps are outliers, whose preprocessing may have failed."""


class InferenceWarning(SMFPCAWarning):
    """The data are too few or too noisy to support a component, a p value or an interval."""
