"""Write surface images as GIFTI or CIFTI-2, for Connectome Workbench and other tools."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import cifti2
from nilearn.surface import SurfaceImage

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.cifti import cifti_image
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.gifti import gifti_image
from nilearn_smfpca.inputs.geometry import Geometry, as_geometry
from nilearn_smfpca.inputs.images import parts_on, read_maps
from nilearn_smfpca.inputs.masks import MaskLike, mask_on, read_mask


def save_surface_image(
    img: SurfaceImage,
    path: PathLike,
    *,
    mask: MaskLike | None = None,
    names: Sequence[str] | None = None,
    structure: str = "cortex",
    overwrite: bool = False,
) -> list[Path]:
    """Write maps as one CIFTI-2 dscalar file, or as one GIFTI file per hemisphere.

    Parameters
    ----------
    img : SurfaceImage
        The maps, such as ``components_img_`` or ``mean_img_``. They are stored as float32.
    path : path
        Ends in ``.dscalar.nii``, ``.func.gii`` or ``.shape.gii``. GIFTI names get
        ``_hemi-L`` or ``_hemi-R`` before that ending. If the mesh's side is unknown, the
        file claims none; to state it, fit with ``mesh={"left": mesh}``.
    mask : mask, default=None
        Vertices outside it, such as outside ``mask_img_``, are left out of a CIFTI file and
        are NaN in a GIFTI file.
    names : list of str, default=None
        A name for each map.
    structure : str, default="cortex"
        The anatomy, as CIFTI names it without the side: "thalamus", "caudate" and so on.
        A mesh whose file names such a structure is never written as cortex.
    overwrite : bool, default=False
        Whether existing files may be replaced.

    Returns
    -------
    paths : list of Path
        The files written.

    See Also
    --------
    load_surface_image : Read maps from files.

    Examples
    --------
    >>> import tempfile
    >>> from nilearn.datasets import load_fsaverage_data
    >>> from nilearn_smfpca import save_surface_image
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = save_surface_image(load_fsaverage_data(), f"{folder}/sulc.shape.gii")
    >>> [path.name for path in paths]
    ['sulc_hemi-L.shape.gii', 'sulc_hemi-R.shape.gii']
    """
    if not isinstance(img, SurfaceImage):
        raise TypeError(f"img must be a SurfaceImage, got {type(img).__name__}.")
    path, geometry = Path(path).expanduser(), as_geometry(img.mesh)
    parts = {
        side: np.asarray(values, np.float32)
        for side, values in parts_on(read_maps(img), geometry).items()
    }
    inside = geometry.split(mask_on(read_mask(mask), geometry))
    n_maps = next(iter(parts.values())).shape[1]
    names = (
        [f"{path.name.split('.')[0]} {i + 1}" for i in range(n_maps)] if names is None else names
    )
    if len(names) != n_maps:
        raise ValueError(f"names has {len(names)} entries but the image has {n_maps} maps.")
    structures = _structures(geometry, structure)

    files: dict[Path, Any] = {}
    if path.name.endswith(".dscalar.nii"):
        keyed = ({structures[s] or "other": each[s] for s in each} for each in (parts, inside))
        files[path] = cifti_image(next(keyed), next(keyed), names)
    elif path.name.endswith((".func.gii", ".shape.gii")):
        stem, kind, _ = path.name.rsplit(".", 2)
        for side, values in parts.items():
            tag = f"_hemi-{side[0].upper()}" if geometry.is_sided else ""
            masked = np.where(inside[side][:, None], values, np.nan)
            files[path.with_name(f"{stem}{tag}.{kind}.gii")] = gifti_image(
                masked, names, structures[side]
            )
    else:
        raise ValueError(f"{path} must end in .dscalar.nii, .func.gii or .shape.gii.")
    if not overwrite and (taken := [str(each) for each in files if each.exists()]):
        raise FileExistsError(f"{taken[0]} exists. Choose another name, or pass overwrite=True.")
    with drafted(path.parent, path.name) as draft:
        for target, image in files.items():
            image.to_filename(draft / target.name)
    return list(files)


def _structures(geometry: Geometry, structure: str) -> dict[str, str | None]:
    """Name each part's structure and side, or None if the side is unknown."""
    if structure == "cortex":
        structure = geometry.origin.structure or structure
    if f"CIFTI_STRUCTURE_{structure.upper()}_LEFT" not in cifti2.CIFTI_BRAIN_STRUCTURES.ciftiname:
        raise ValueError(f"structure={structure!r} is not a paired structure such as 'cortex'.")
    return {side: f"{structure}_{side}" if geometry.is_sided else None for side in geometry.parts}
