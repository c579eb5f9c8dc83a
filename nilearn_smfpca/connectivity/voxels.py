"""Seeds among the subcortical voxels of a CIFTI file."""

from dataclasses import dataclass

import numpy as np
from nibabel import cifti2
from nibabel.affines import apply_affine

from nilearn_smfpca._typing import AnyArray, FloatArray
from nilearn_smfpca.formats.contents import Maps
from nilearn_smfpca.formats.sides import SIDES, UNSIDED, side_of_structure

_GRID_TOLERANCE = 0.01  # in voxels


@dataclass(frozen=True)
class AtlasVoxels:
    """The voxels of an atlas or a mask: where they are in mm, their side and their value."""

    centres: FloatArray
    sides: AnyArray
    values: AnyArray

    @classmethod
    def of(cls, maps: Maps) -> "AtlasVoxels":
        """Gather the first map's voxels. Those of an unpaired structure have no side."""
        parts = maps.voxels.values()
        sides = np.array([side_of_structure(name) for name in maps.voxels], dtype=str)
        return cls(
            np.vstack([np.empty((0, 3)), *(apply_affine(v.affine, v.indices) for v in parts)]),
            np.repeat(sides, np.array([len(each.indices) for each in parts], dtype=int)),
            np.concatenate([[], *(each.values[:, 0] for each in parts)]),
        )


def structures_named(name: object, hemi: str | None) -> tuple[str, ...]:
    """Return the CIFTI structures that a name stands for on a side; none if it is not one."""
    if not isinstance(name, str) or "cortex" in name.lower():
        return ()
    if (structure := _structure(name)) and side_of_structure(structure) != UNSIDED:
        if hemi in SIDES and side_of_structure(structure) != hemi:
            raise ValueError(f"seed={name!r} is not on the side that hemi={hemi!r} names.")
        return (structure,)
    paired = {side: found for side in SIDES if (found := _structure(f"{name}_{side}"))}
    if not paired:
        return (structure,) if structure else ()
    if hemi is None:
        raise ValueError(
            f"The structure {name!r} is on both sides. Choose with hemi='left', 'right' or 'both'."
        )
    return tuple(found for side, found in paired.items() if hemi in (side, "both"))


def structure_series(run: Maps, structure: str) -> AnyArray:
    """Return the (n_voxels, n_frames) series of one structure."""
    _check_has_voxels(run)
    if structure not in run.voxels:
        raise ValueError(
            f"{run.name} has no voxels of {structure!r}. Its structures are "
            f"{', '.join(run.voxels)}."
        )
    return run.voxels[structure].values


def voxels_around(run: Maps, centre: FloatArray, radius: float, hemi: str | None) -> FloatArray:
    """Return the positions of a sphere's voxels, or none unless its centre is in a voxel."""
    if not run.voxels:
        return np.empty((0, 3))
    voxels, affine = AtlasVoxels.of(run), next(iter(run.voxels.values())).affine
    offsets = voxels.centres - centre
    is_allowed = voxels.sides != {"left": "right", "right": "left"}.get(hemi or "", "")
    holds_centre = np.abs(np.linalg.solve(affine[:3, :3], offsets.T)).max(axis=0) <= 0.5
    if not (holds_centre & is_allowed).any():
        return np.empty((0, 3))
    return voxels.centres[is_allowed & (holds_centre | (np.linalg.norm(offsets, axis=1) <= radius))]


def series_at(run: Maps, centres: FloatArray) -> AnyArray:
    """Return the series of the voxels at these positions, in whichever order they are stored."""
    _check_has_voxels(run)
    affine = next(iter(run.voxels.values())).affine
    indices = apply_affine(np.linalg.inv(affine), centres)
    if np.abs(indices - indices.round()).max() > _GRID_TOLERANCE:
        raise ValueError(
            f"The seed's voxels are on another grid than those of {run.name}. Resample the atlas "
            "to the run's grid, with 'wb_command -cifti-resample'."
        )
    key = [2**40, 2**20, 1]
    wanted = indices.round().astype(np.int64) @ key
    series = np.vstack([v.values[np.isin(v.indices @ key, wanted)] for v in run.voxels.values()])
    if not len(series):
        raise ValueError(f"{run.name} has none of the seed's {len(centres)} voxels.")
    return series


def _check_has_voxels(run: Maps) -> None:
    if not run.voxels:
        raise ValueError(
            f"The seed is subcortical, but {run.name} holds no voxels of CIFTI's structures. Give "
            "the run as its CIFTI file or, for a volume, give the seed as a volume too. In "
            "Python, a SurfaceImage has only the cortex, but Run(..., seed_series=...) "
            "takes any series."
        )


def _structure(name: str) -> str | None:
    try:
        found = cifti2.BrainModelAxis.to_cifti_brain_structure_name(name)
    except (ValueError, IndexError):
        return None
    return str(found).removeprefix("CIFTI_STRUCTURE_").lower()
