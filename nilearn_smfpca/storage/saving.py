"""Save and load fitted models. The format is described in doc/format.rst.

The format uses the names of the record's fields, so renaming one, or changing its meaning,
needs a new format version with a migration from each older one.
"""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
from scipy import sparse
from sklearn.utils import Bunch

from nilearn_smfpca._checks import warn
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.core.components import Model
from nilearn_smfpca.core.harmonization import Spread
from nilearn_smfpca.core.imputation import ResidualModel
from nilearn_smfpca.decomposition import SMFPCA
from nilearn_smfpca.fitting.adjusting import Adjustment, Scaling
from nilearn_smfpca.fitting.base import adopt, fit_of
from nilearn_smfpca.fitting.layout import Layout
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.fitting.subjects import Subjects
from nilearn_smfpca.formats.archive import read_archive, write_archive
from nilearn_smfpca.formats.volumes import Region
from nilearn_smfpca.inputs.covariates import Coding
from nilearn_smfpca.inputs.groups import Groups
from nilearn_smfpca.inputs.images import IMAGE_TYPES
from nilearn_smfpca.inputs.masks import Preprocessing, mask_on, read_mask
from nilearn_smfpca.storage.encoding import Encoder, decode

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
        A fitted model. Its subjects' ids and scores are stored, but no map or covariate of theirs.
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
    fit = fit_of(model)
    encode, layout = Encoder(), fit.layout
    basis, names = layout.point_basis, getattr(model, "feature_names_in_", None)
    fitted = {
        **{name: value for name, value in vars(fit).items() if name not in ("layout", "model")},
        "adjustment": fit.adjustment and asdict(fit.adjustment),
        "leftover": fit.leftover and vars(fit.leftover),
        "subjects": fit.subjects and _plain_subjects(fit.subjects),
        **_pick(fit.model, _MODEL),
        **_pick(layout, _LAYOUT),
        "from_volumes": layout.from_volumes,
        "brain": layout.brain and vars(layout.brain),
        "feature_names_in_": None if names is None else names.astype(str),
        "point_basis": None if basis is None else (basis.data, basis.indices, basis.indptr),
        "preprocessing": layout.preprocessing and _pick(layout.preprocessing, _PREPROCESSING),
    }
    description = {
        "fitted": {name: encode(value) for name, value in fitted.items()},
        "parameters": _encode_parameters(model, layout, encode),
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


def _plain_subjects(subjects: Subjects) -> dict[str, Any]:
    ids, groups = subjects.ids, subjects.groups
    values = [each if isinstance(each, int | str) else str(each) for each in ids.tolist()]
    plain_ids = {"values": values, "name": None if ids.name is None else str(ids.name)}
    return {**vars(subjects), "ids": plain_ids, "groups": groups and vars(groups)}


def _encode_parameters(model: SMFPCA, layout: Layout, encode: Encoder) -> dict[str, Any]:
    """Encode the parameters, with the contents of files in place of their names."""
    parameters, geometry = model.get_params(deep=False), layout.geometry
    if model.mesh is not None and not (isinstance(model.mesh, str) and model.mesh == "fsaverage5"):
        parameters["mesh"] = geometry.polymesh()
    if isinstance(model.mask, IMAGE_TYPES):
        try:
            inside = mask_on(read_mask(model.mask), geometry)
        except FileNotFoundError:  # the file has gone since the fit
            inside = layout.features
        parameters["mask"] = geometry.image(inside)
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


def _restore(model: SMFPCA, fitted: dict[str, Any]) -> SMFPCA:
    if (names := fitted.pop("feature_names_in_")) is not None:
        model.feature_names_in_ = names.astype(object)
    basis, preprocessing = fitted.pop("point_basis"), fitted.pop("preprocessing")
    brain = fitted.pop("brain", None)
    fitted["layout"] = Layout(
        from_volumes=fitted.pop("from_volumes", False),
        brain=brain and Region(**brain),
        preprocessing=preprocessing and Preprocessing(**preprocessing),
        point_basis=basis and sparse.csr_array(basis, (len(basis[2]) - 1, fitted["used"].sum())),
        **{name: fitted.pop(name) for name in _LAYOUT},
    )
    fitted["model"] = Model(**{name: fitted.pop(name) for name in _MODEL})
    fitted["selection_curves_"] = [Bunch(**curve) for curve in fitted["selection_curves_"]]
    fitted["penalty_weights"] = {int(k): each for k, each in fitted["penalty_weights"].items()}
    # Earlier formats lack some of these.
    if weights := fitted.get("shrinkage_"):
        fitted["shrinkage_"] = Bunch(**weights)
    if leftover := fitted.get("leftover"):
        fitted["leftover"] = ResidualModel(**leftover)
    if adjustment := fitted.get("adjustment"):
        if scaling := adjustment.get("scaling"):
            adjustment["scaling"] = Scaling(**scaling | {"spread": Spread(**scaling["spread"])})
        fitted["adjustment"] = Adjustment(**adjustment | {"coding": Coding(**adjustment["coding"])})
    if subjects := fitted.get("subjects"):
        ids = pd.Index(subjects["ids"]["values"], name=subjects["ids"]["name"])
        groups = subjects.get("groups")
        fitted["subjects"] = Subjects(
            **subjects | {"ids": ids, "groups": groups and Groups(**groups)}
        )
    return adopt(model, Fit(**fitted))
