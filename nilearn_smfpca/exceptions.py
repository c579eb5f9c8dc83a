"""The classes of this package's warnings, by which they can be filtered or turned into errors."""

__all__ = ["InferenceWarning", "InputWarning", "OutlierWarning", "SMFPCAWarning"]


class SMFPCAWarning(UserWarning):
    """The base of all warnings, except scikit-learn's own ``ConvergenceWarning``.

    See Also
    --------
    InputWarning : A warning about the input.

    Examples
    --------
    >>> import warnings
    >>> from nilearn_smfpca.exceptions import SMFPCAWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", SMFPCAWarning)
    """


class InputWarning(SMFPCAWarning):
    """A file, a table or an argument may not mean what it was read to mean.

    See Also
    --------
    SMFPCAWarning : The base class of the warnings.

    Examples
    --------
    >>> import warnings
    >>> from nilearn_smfpca.exceptions import InputWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InputWarning)
    """


class OutlierWarning(SMFPCAWarning):
    """Some subjects' maps are outliers, whose preprocessing may have failed.

    See Also
    --------
    SMFPCAWarning : The base class of the warnings.

    Examples
    --------
    >>> import warnings
    >>> from nilearn_smfpca.exceptions import OutlierWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", OutlierWarning)
    """


class InferenceWarning(SMFPCAWarning):
    """The data are too few or too noisy to support a component, a p value or an interval.

    See Also
    --------
    SMFPCAWarning : The base class of the warnings.

    Examples
    --------
    >>> import warnings
    >>> from nilearn_smfpca.exceptions import InferenceWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", InferenceWarning)
    """
