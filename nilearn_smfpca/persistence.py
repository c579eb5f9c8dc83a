"""Save and load fitted models. The format is described in doc/format.rst.

The names below are the format's, so they must stay when attributes are renamed, and a
change of meaning needs a new format version with a migration from each older one.
"""

import warnings
from pathlib import Path
from typing import Any

from scipy import sparse
from sklearn.utils import Bunch

from nilearn_smfpca._layout import Layout
from nilearn_smfpca.core.model import Model
from nilearn_smfpca.decomposition import SMFPCA, check_model
from nilearn_smfpca.io.archive import read_archive, write_archive
from nilearn_smfpca.io.encoding import Encoder, decode
from nilearn_smfpca.io.images import IMAGE_TYPES
from nilearn_smfpca.io.maps import PathLike
from nilearn_smfpca.io.masks import Preprocessing, mask_on, read_mask

_ATTRIBUTES = (
    "components_",
    "mean_",
    "scores_",
    "alpha_",
    "fwhm_",
    "n_iter_",
    "explained_variance_",
    "explained_variance_ratio_",
    "selection_curves_",
    "n_components_",
    "n_features_in_",
)
_MODEL = ("functions", "penalties", "offsets", "point_offsets")
_LAYOUT = ("geometry", "features", "used", "mesh_from_images", "points")
_PREPROCESSING = ("smoothing_fwhm", "blank", "centre", "scale")


def save_model(model: SMFPCA, folder: PathLike, *, overwrite: bool = False) -> None:
    """Store a fitted model, with its mesh and mask, in a form that later releases can open.

    Nothing is pickled. The folder appears complete or not at all, and a failure leaves an
    older one as it was.

    Parameters
    ----------
    model : SMFPCA
        A fitted model. Its training scores are stored, but no subject's map.
    folder : path
        Where to write. It must not exist, or be empty.
    overwrite : bool, default=False
        Whether a saved model in that folder may be replaced. Other files never are.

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
    check_model(model)
    encode, layout = Encoder(), model._layout
    basis, names = layout.point_basis, getattr(model, "feature_names_in_", None)
    fitted = {
        **_pick(model, _ATTRIBUTES),
        **_pick(model._model, _MODEL),
        **_pick(layout, _LAYOUT),
        "feature_names_in_": None if names is None else names.astype(str),
        "point_basis": None if basis is None else (basis.data, basis.indices, basis.indptr),
        "preprocessing": layout.preprocessing and _pick(layout.preprocessing, _PREPROCESSING),
        "penalty_weights": model._penalty_weights,
        "mean_alpha": model._mean_alpha,
        "warnings": model._warnings,
    }
    description = {
        "fitted": {name: encode(value) for name, value in fitted.items()},
        "parameters": _encode_parameters(model, encode),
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
    """
    description, arrays = read_archive(Path(folder).expanduser())
    try:
        parameters, fitted = (
            decode({"dict": description[part]}, arrays) for part in ("parameters", "fitted")
        )
        return _restore(SMFPCA(**parameters), fitted)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The model in {folder} is damaged ({error!r}). Copy it again.") from error


def _pick(source: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names}


def _encode_parameters(model: SMFPCA, encode: Encoder) -> dict[str, Any]:
    """Encode the parameters, with the contents of files in place of their names."""
    parameters, geometry = model.get_params(deep=False), model._layout.geometry
    if model.mesh is not None and not (isinstance(model.mesh, str) and model.mesh == "fsaverage5"):
        parameters["mesh"] = geometry.polymesh()
    if isinstance(model.mask, IMAGE_TYPES):
        try:
            inside = mask_on(read_mask(model.mask), geometry)
        except FileNotFoundError:  # the file has gone since the fit
            inside = model._layout.features
        parameters["mask"] = geometry.image(inside)
    encoded = {}
    for name, value in parameters.items():
        try:
            encoded[name] = encode(value)
        except TypeError as error:
            warnings.warn(
                f"{error} The loaded model will transform identically, but its {name} will be "
                "the default, so set it again before refitting.",
                stacklevel=3,
            )
    return encoded


def _restore(model: SMFPCA, fitted: dict[str, Any]) -> SMFPCA:
    for name in _ATTRIBUTES:
        setattr(model, name, fitted[name])
    model.selection_curves_ = [Bunch(**curve) for curve in fitted["selection_curves_"]]
    if fitted["feature_names_in_"] is not None:
        model.feature_names_in_ = fitted["feature_names_in_"].astype(object)
    basis, preprocessing = fitted["point_basis"], fitted["preprocessing"]
    model._layout = Layout(
        **{name: fitted[name] for name in _LAYOUT},
        preprocessing=preprocessing and Preprocessing(**preprocessing),
        point_basis=basis and sparse.csr_array(basis, (len(basis[2]) - 1, fitted["used"].sum())),
    )
    model._model = Model(**{name: fitted[name] for name in _MODEL})
    model._penalty_weights = {int(k): each for k, each in fitted["penalty_weights"].items()}
    model._mean_alpha, model._warnings = fitted["mean_alpha"], fitted["warnings"]
    return model
