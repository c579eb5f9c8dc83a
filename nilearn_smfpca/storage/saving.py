"""Save and load fitted models. The format is described in doc/format.rst.

The format uses the names of the records and of their fields. A new field needs a default that means
what earlier releases did. Renaming one, or changing its meaning, needs a migration.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.decomposition import SMFPCA, adopt, fit_of
from nilearn_smfpca.fitting.fit import Fit
from nilearn_smfpca.fitting.params import Params
from nilearn_smfpca.inputs.masks import unwrap_masker
from nilearn_smfpca.storage.encoding import Encoder, decode, read_archive, write_archive
from nilearn_smfpca.storage.migration import from_formats_1_to_3


def save_model(model: SMFPCA, folder: PathLike, *, overwrite: bool = False) -> None:
    """Store a fitted model, with its mesh and mask, in a form that later releases can open.

    Nothing is pickled. The folder appears complete or not at all, and a failure leaves an
    older one as it was.

    Parameters
    ----------
    model : SMFPCA
        A fitted model. Its subjects' ids and scores are stored, but no map or covariate of theirs.
    folder : path
        Where to write. It must not exist, or be empty.
    overwrite : bool, default=False
        Whether a saved model in that folder may be replaced. Other files never are.

    See Also
    --------
    load_model : Open a saved model.

    Examples
    --------
    >>> import tempfile
    >>> from nilearn_smfpca import SMFPCA, datasets, load_model, save_model
    >>> data = datasets.make_sphere()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(SMFPCA(2, mesh=data.mesh).fit(data.X), f"{folder}/model")
    ...     model = load_model(f"{folder}/model")
    >>> model.transform(data.X).shape
    (50, 2)
    """
    fit, encode = fit_of(model), Encoder()
    index, names = fit.subjects.index, getattr(model, "feature_names_in_", None)
    subjects = {
        n: list(c) if c.dtype.kind == "O" else c.to_numpy() for n, c in fit.subjects.items()
    }
    fitted = {
        **{name: value for name, value in vars(fit).items() if name != "params"},
        "subjects": subjects,
        "index": [each if isinstance(each, int | str) else str(each) for each in index.tolist()],
        "index_name": None if index.name is None else str(index.name),
        "feature_names_in_": None if names is None else names.astype(str),
    }
    description = {
        "fitted": {name: encode(value) for name, value in fitted.items()},
        "parameters": _encode_parameters(fit, encode),
    }
    write_archive(Path(folder).expanduser(), description, encode.arrays, overwrite)


def load_model(folder: PathLike) -> SMFPCA:
    """Open a model that :func:`save_model` stored, in this or any earlier release.

    Parameters
    ----------
    folder : path
        The model's folder.

    Returns
    -------
    model : SMFPCA
        It transforms exactly as the saved one did, and needs no other file.

    See Also
    --------
    save_model : Save a fitted model.

    Examples
    --------
    >>> import tempfile
    >>> from nilearn_smfpca import SMFPCA, datasets, load_model, save_model
    >>> data = datasets.make_sphere()
    >>> model = SMFPCA(2, mesh=data.mesh, fwhm=0.3).fit(data.X)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_model(model, f"{folder}/model")
    ...     load_model(f"{folder}/model").n_components_
    2
    """
    description, arrays = read_archive(Path(folder).expanduser())
    try:
        parameters, fitted = (
            decode({"dict": description[part]}, arrays) for part in ("parameters", "fitted")
        )
        if description["format_version"] < 4:
            fitted = from_formats_1_to_3(fitted, parameters)
        model = SMFPCA(**parameters)
        if (names := fitted.pop("feature_names_in_")) is not None:
            model.feature_names_in_ = names.astype(object)
        index = pd.Index(fitted.pop("index"), name=fitted.pop("index_name"))
        fitted["subjects"] = pd.DataFrame(fitted["subjects"], index)
        return adopt(model, Fit(Params(**model.get_params(deep=False)), **fitted))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The model in {folder} is damaged ({error!r}). Copy it again.") from error


def _encode_parameters(fit: Fit, encode: Encoder) -> dict[str, Any]:
    """Encode the parameters, with the contents of files in place of their names."""
    parameters, mesh, mask = dict(vars(fit.params)), fit.params.mesh, fit.params.mask
    if mesh is not None and not (isinstance(mesh, str) and mesh == "fsaverage5"):
        parameters["mesh"] = fit.geometry.polymesh()
    if fit.preprocessor.mask is not None and not (
        unwrap_masker(mask) or isinstance(mask, np.ndarray)
    ):
        parameters["mask"] = fit.geometry.image(fit.preprocessor.mask)
    encoded = {}
    for name, value in parameters.items():
        try:
            encoded[name] = encode(value)
        except TypeError as error:
            warn(
                f"{error} The loaded model will transform identically, but its {name} will be "
                "the default, so set it again before refitting."
            )
    return encoded
