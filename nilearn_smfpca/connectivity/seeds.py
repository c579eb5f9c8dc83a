"""Find the vertices and voxels of a seed, however it is given."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, NoReturn, TypeAlias

import numpy as np
from nibabel import cifti2
from nibabel.affines import apply_affine

from nilearn_smfpca._checks import check_choice, check_positive, in_python
from nilearn_smfpca._typing import AnyArray, BoolArray, FloatArray, IntArray
from nilearn_smfpca.connectivity.volumes import is_paired, on_side, region_on_side, voxels_within
from nilearn_smfpca.fem.geodesic import geodesic_disc
from nilearn_smfpca.formats.contents import Maps, Volume
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED, side_of_structure
from nilearn_smfpca.formats.volumes import Region, labels_in
from nilearn_smfpca.inputs.atlases import check_one_map, read_atlas, region_values
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import IMAGE_TYPES, MapLike, is_pair, read_maps
from nilearn_smfpca.inputs.points import default_max_distance
from nilearn_smfpca.inputs.volumes import Sampler, check_space

_GRID_TOLERANCE = 0.01  # in voxels
SeedLike: TypeAlias = MapLike | int | Sequence[str | float] | Mapping[str, Any]
_OUTSIDE = "it lies outside the mask, as in the medial wall"
_DEEPEST = 0.4  # of the mesh's length: no voxel of a brain lies farther from its cortex


@dataclass(frozen=True)
class Sphere:
    """A seed given by its coordinate, which takes voxels where a run has some there."""

    centre: FloatArray
    radius: float
    hemi: str | None
    refusal: str  # why the surface cannot serve, if it cannot

    def holds(self, points: FloatArray) -> BoolArray:
        """Mark the points inside."""
        distances = np.linalg.norm(points - self.centre, axis=1)
        return (distances <= self.radius + 1e-6) & on_side(points, self.hemi)


@dataclass(frozen=True)
class Seed:
    """What is averaged: vertices, the voxels at some positions, and whole structures."""

    vertices: BoolArray
    voxels: FloatArray = field(default_factory=lambda: np.empty((0, 3)))
    structures: tuple[str, ...] = ()
    sphere: Sphere | None = None
    region: Region | None = None  # of a volume. The vertices are then its projection

    def voxels_of(self, run: Volume) -> IntArray | None:
        """Find the voxels of a run that stand for the whole seed; None if it is on the surface."""
        if self.region is not None:
            return voxels_within(run, self.region.holds, self.region.centres)
        if self.sphere is not None:
            return voxels_within(run, self.sphere.holds, self.sphere.centre[None])
        return None

    def placed_in(self, run: Maps) -> "Seed":
        """Settle whether a coordinate means the run's voxels or the surface."""
        if self.region is not None and run.voxels:
            centres = AtlasVoxels.of(run).centres
            return Seed(self.vertices, centres[self.region.holds(centres)])
        if self.region is not None and not self.vertices.any():
            raise ValueError(
                f"The seed does not reach the surface, and {run.name} holds no voxels. Give the "
                "runs as volumes, or as CIFTI files."
            )
        if (sphere := self.sphere) is None or run.volume is not None:
            return self
        voxels = voxels_around(run, sphere.centre, sphere.radius, sphere.hemi)
        if len(voxels):
            return Seed(np.zeros_like(self.vertices), voxels)
        if sphere.refusal:
            raise ValueError(sphere.refusal)
        return replace(self, sphere=None)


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
        if hemi in HEMISPHERES and side_of_structure(structure) != hemi:
            raise ValueError(f"seed={name!r} is not on the side that hemi={hemi!r} names.")
        return (structure,)
    paired = {side: found for side in HEMISPHERES if (found := _structure(f"{name}_{side}"))}
    if not paired:
        return (structure,) if structure else ()
    if hemi is None:
        raise ValueError(
            f"The structure {name!r} is bilateral. Choose with hemi='left', 'right' or 'both'."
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
            "the run as its CIFTI file or, for a volume, give the seed as a volume too."
            + in_python(
                " A SurfaceImage has only the cortex, but Run(seed_series=...) takes any series."
            )
        )


def _structure(name: str) -> str | None:
    try:
        found = cifti2.BrainModelAxis.to_cifti_brain_structure_name(name)
    except (ValueError, IndexError):
        return None
    return str(found).removeprefix("CIFTI_STRUCTURE_").lower()


@dataclass(frozen=True)
class SeedOptions:
    """The parameters that say what a seed means."""

    atlas: Maps | None
    hemi: str | None
    radius: float | None
    max_distance: float | None

    def overridden(self, own: Mapping[str, Any]) -> "SeedOptions":
        """Apply one seed's own options. Its atlas or its radius replaces both of the mapper's."""
        for key in own:
            check_choice(key, "A seed's key", ("seed", "atlas", "labels", "hemi", "radius"))
        options = replace(self, hemi=own.get("hemi", self.hemi))
        check_choice(options.hemi, "hemi", (None, *HEMISPHERES, "both"))
        if own.get("radius") is not None:
            check_positive(own["radius"], "radius", allow_zero=True)
        if "atlas" not in own and "radius" not in own:
            return options
        atlas = None if own.get("atlas") is None else read_atlas(own["atlas"], own.get("labels"))
        return replace(options, atlas=atlas, radius=own.get("radius"))


def find_seed(seed: Any, options: SeedOptions, geometry: Geometry, inside: BoolArray) -> Seed:
    """Resolve any form of seed, and keep its vertices that are inside the mask."""
    names = list(seed) if isinstance(seed, list | tuple) else [seed]
    geometry = geometry.hemispheres if options.hemi or options.atlas else geometry
    is_mask = _is_mask(seed) or (isinstance(seed, str) and "." in seed and os.path.isfile(seed))
    if options.radius is not None and not (is_mask or isinstance(seed, str)):
        found = _around(seed, options.radius, options, geometry, inside)
    elif options.atlas is not None and not is_mask:
        pick = _from_atlas if options.atlas.volume is None else _from_volume_atlas
        found = pick(seed, options.atlas, options.hemi, geometry)
    elif not _is_file(seed) and names and all(structures_named(n, options.hemi) for n in names):
        structures = {each for name in names for each in structures_named(name, options.hemi)}
        found = Seed(np.zeros_like(inside), structures=tuple(sorted(structures)))
    else:
        found = _from_mask(seed, options.hemi, geometry)
    has_voxels = len(found.voxels) or found.structures or found.sphere or found.region
    if not has_voxels and not (found.vertices & inside).any():
        cause = _OUTSIDE if found.vertices.any() else "it has no vertex"
        raise ValueError(f"The seed is empty: {cause}. Choose another seed.")
    return replace(found, vertices=found.vertices & inside)


def _around(
    seed: Any, radius: float, options: SeedOptions, geometry: Geometry, inside: BoolArray
) -> Seed:
    """Take a disc around the vertex with an index, which counts within ``hemi``, or a point."""
    candidates = np.flatnonzero(_on_side(geometry, options.hemi))
    if isinstance(seed, Integral) and 0 <= int(seed) < len(candidates):
        return Seed(geodesic_disc(geometry.joined, int(candidates[int(seed)]), radius))
    point = np.asarray(seed)
    if point.shape != (3,) or point.dtype.kind not in "iuf" or not np.isfinite(point).all():
        raise ValueError(
            f"With a radius, seed must be one vertex index from 0 to {len(candidates) - 1}, or a "
            f"coordinate (x, y, z); got {seed!r}."
        )
    distances = np.linalg.norm(geometry.joined.coords[candidates] - point, axis=1)
    limit = options.max_distance or default_max_distance(geometry.joined)
    disc, refusal = geodesic_disc(geometry.joined, int(candidates[distances.argmin()]), radius), ""
    if distances.min() > limit:
        surface = f"{options.hemi} hemisphere" if options.hemi in HEMISPHERES else "surface"
        refusal = (
            f"The seed {tuple(point.tolist())} is far from the {surface}: {distances.min():.3g} "
            f"mesh units away, where the tolerance is {limit:.3g}. Check that it is in the mesh's "
            "space. A subcortical seed needs runs with voxels there, as volumes and CIFTI have."
        ) + in_python(" You can also raise max_distance, or give Run(..., seed_series=...).")
        if distances.min() > _DEEPEST * np.ptp(geometry.joined.coords):
            raise ValueError(refusal)
        disc = np.zeros_like(disc)
    elif not (disc & inside).any():
        refusal = f"The seed is empty: {_OUTSIDE}. Choose another seed."
    return Seed(disc, sphere=Sphere(point.astype(float), radius, options.hemi, refusal))


def _is_mask(seed: Any) -> bool:
    """Tell what can only be a mask from what may be a name, a value or a place."""
    if is_pair(seed):
        return all(
            _is_mask(each) or np.ndim(each) or (_is_file(each) and os.path.exists(each))
            for each in seed
        )
    return not isinstance(seed, str) and (
        isinstance(seed, IMAGE_TYPES) or np.asarray(seed).dtype == bool
    )


def _is_file(seed: Any) -> bool:
    return isinstance(seed, str) and (bool(re.search(r"[./\\]", seed)) or os.path.exists(seed))


def _from_mask(seed: Any, hemi: str | None, geometry: Geometry) -> Seed:
    """Take the places where an image, an array or a file is finite and not zero."""
    is_name = isinstance(seed, str) and not _is_file(seed)
    is_numbers = not isinstance(seed, str) and not _is_mask(seed)
    hemisphere = min(mesh.n_vertices for mesh in geometry.parts.values())
    if is_name or (is_numbers and np.size(seed) < hemisphere):
        raise ValueError(
            f"seed={seed!r} is not a mask, a file or a CIFTI structure such as 'amygdala_left'. "
            "For a region's name or value give atlas=; for a vertex or a coordinate give radius=."
        )
    check_one_map(maps := read_maps(seed, "The seed"))
    voxels = AtlasVoxels.of(maps)
    if maps.volume is None:
        values = np.concatenate([region_values(maps, hemi, geometry), voxels.values])
    else:
        values = labels_in(maps.volume)
    marked = np.isfinite(values) & (values != 0)
    if len(np.unique(values[marked])) > 1:
        raise ValueError(
            f"{maps.name} is not a mask: it has several non-zero values. To pick regions from "
            "it, give it as atlas= and their values or names as seed."
        )
    if maps.volume is not None:
        return _from_region(region_on_side(marked, maps.volume, hemi), maps, geometry)
    return _as_seed(marked & _allowed(geometry, voxels, hemi), voxels, geometry)


def _from_atlas(seed: Any, atlas: Maps, hemi: str | None, geometry: Geometry) -> Seed:
    """Take one or more regions, given by value or by name. Vertices come before voxels."""
    voxels = AtlasVoxels.of(atlas)
    values = np.concatenate([region_values(atlas, hemi, geometry), voxels.values])
    sides = np.concatenate([geometry.sides, voxels.sides])
    marked = np.zeros(len(values), dtype=bool)
    structures: list[str] = []
    for label in seed if np.ndim(seed) == 1 else [seed]:
        if (region := _labelled(label, atlas, values, sides)) is None:
            structures += structures_named(label, hemi) or _refuse_name(label, atlas)
            continue
        if hemi is None and set(sides[region]) >= set(HEMISPHERES):
            _refuse_both_sides(label)
        region &= _allowed(geometry, voxels, hemi)
        if not region.any():
            where = f" on the {hemi} hemisphere" if hemi in HEMISPHERES else ""
            raise ValueError(
                f"The seed is empty: the atlas has no vertex labelled {label!r}{where}."
            )
        marked |= region
    return replace(_as_seed(marked, voxels, geometry), structures=tuple(sorted(set(structures))))


def _from_volume_atlas(seed: Any, atlas: Maps, hemi: str | None, geometry: Geometry) -> Seed:
    assert atlas.volume is not None
    values = labels_in(atlas.volume)
    marked = np.zeros(len(values), dtype=bool)
    for label in seed if np.ndim(seed) == 1 else [seed]:
        if (region := _labelled(label, atlas, values, np.array(UNSIDED))) is None:
            _refuse_name(label, atlas)
        if not region.any():
            raise ValueError(f"The seed is empty: the atlas has no voxel labelled {label!r}.")
        if hemi is None and is_paired(region_on_side(region, atlas.volume, None)):
            _refuse_both_sides(label)
        marked |= region
    return _from_region(region_on_side(marked, atlas.volume, hemi), atlas, geometry)


def _from_region(region: Region, source: Maps, geometry: Geometry) -> Seed:
    if not region.inside.any():
        raise ValueError(f"The seed is empty: it has no voxel of {source.name}. Check its side.")
    check_space(source, geometry)
    volume = Volume(region.inside, region.affine)
    sampler = Sampler.of(volume, geometry, for_labels=True)
    inside = region.inside.ravel(order="F")[sampler.voxels]
    return Seed(sampler.commonest(inside, np.ones_like(inside)) == 1, region=region)


def _labelled(label: Any, atlas: Maps, values: AnyArray, sides: AnyArray) -> BoolArray | None:
    if isinstance(label, str):
        return _named_region(label, atlas, values, sides)
    if isinstance(label, Real):
        return np.asarray(values == label)
    raise TypeError(f"With an atlas, seed must be its values or names, got {label!r}.")


def _refuse_both_sides(label: object) -> NoReturn:
    raise ValueError(
        f"The label {label!r} is on both hemispheres. Choose with hemi='left', 'right' or 'both'."
    )


def _as_seed(marked: BoolArray, voxels: AtlasVoxels, geometry: Geometry) -> Seed:
    return Seed(marked[: geometry.n_vertices], voxels.centres[marked[geometry.n_vertices :]])


def _allowed(geometry: Geometry, voxels: AtlasVoxels, hemi: str | None) -> BoolArray:
    """Mark the vertices and the voxels that ``hemi`` does not rule out."""
    other = {"left": "right", "right": "left"}.get(hemi or "", "")
    on_surface = geometry.sides != other if len(voxels.sides) else _on_side(geometry, hemi)
    return np.concatenate([on_surface, voxels.sides != other])


def _named_region(name: str, atlas: Maps, values: AnyArray, sides: AnyArray) -> BoolArray | None:
    """Mark where the atlas has a name, or return None if its tables lack it."""
    region, is_known = np.zeros(len(values), dtype=bool), False
    for side in (*HEMISPHERES, UNSIDED):
        # CIFTI atlases put the side before the name, as in L_precuneus.
        table = atlas.names_on(side).items()
        keys = [key for key, each in table if name in (each, re.sub("^[LR]_", "", each))]
        region |= np.isin(values, keys) & (sides == side)
        is_known |= bool(keys)
    return region if is_known else None


def _refuse_name(name: str, atlas: Maps) -> NoReturn:
    known = {each.lower(): each for table in atlas.labels.values() for each in table.values()}
    if not known:
        raise ValueError(
            f"The atlas has no region names, so {name!r} cannot be found. Give them as labels=, "
            "or give the region's value."
        )
    near = [each for each in known if name.lower() in each]
    near += difflib.get_close_matches(name.lower(), known, n=5, cutoff=0.5)
    shown = ", ".join(repr(known[each]) for each in list(dict.fromkeys(near or known))[:5])
    advice = f"Did you mean {shown}?" if near else f"Its names include {shown}."
    raise ValueError(f"The atlas has no region named {name!r}. {advice}")


def _on_side(geometry: Geometry, hemi: str | None) -> BoolArray:
    if hemi in HEMISPHERES and hemi not in geometry.parts:
        raise ValueError(f"hemi={hemi!r}, but the data have no {hemi} hemisphere.")
    return (geometry.sides == hemi) | (hemi not in HEMISPHERES)
