"""Find the vertices of a seed."""

import difflib
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import AnyArray, BoolArray
from nilearn_smfpca.fem.geodesic import geodesic_distances
from nilearn_smfpca.io.geometry import Geometry
from nilearn_smfpca.io.images import IMAGE_TYPES, labels_on, parts_on, read_maps
from nilearn_smfpca.io.maps import SIDES, UNSIDED, Maps


def read_atlas(atlas: Any, labels: Any) -> Maps:
    """Read an atlas and its names. What nilearn's surface atlas fetcher returns is accepted."""
    if isinstance(atlas, Mapping) and "map_left" in atlas:
        labels = atlas.get("labels") if labels is None else labels
        atlas = {side: atlas[f"map_{side}"] for side in SIDES}
    maps = read_maps(atlas, "The atlas")
    if labels is None:
        return maps
    if isinstance(labels, pd.DataFrame):
        labels = dict(zip(labels["index"], labels["name"], strict=True))
    pairs = labels.items() if isinstance(labels, Mapping) else enumerate(labels)
    names = {int(key): name.decode() if isinstance(name, bytes) else name for key, name in pairs}
    return replace(maps, labels={UNSIDED: names})


def seed_from_vertex(vertex: Any, radius: float, hemi: str | None, geometry: Geometry) -> BoolArray:
    """Mark the vertices within a geodesic radius. With ``hemi``, the index is within it."""
    candidates = np.flatnonzero(_on_side(geometry, hemi))
    if not isinstance(vertex, Integral) or not 0 <= int(vertex) < len(candidates):
        raise ValueError(
            f"With a radius, seed must be one vertex index from 0 to {len(candidates) - 1}, got "
            f"{vertex!r}."
        )
    return geodesic_distances(geometry.joined, candidates[int(vertex)]) <= radius


def seed_from_mask(seed: Any, hemi: str | None, geometry: Geometry) -> BoolArray:
    """Mark the vertices where an image, an array or a file is finite and not zero."""
    is_name = isinstance(seed, str) and not re.search(r"[./\\]", seed) and not os.path.exists(seed)
    is_short = not isinstance(seed, IMAGE_TYPES) and np.asarray(seed).dtype != bool
    if is_name or (is_short and np.size(seed) < min(m.n_vertices for m in geometry.parts.values())):
        raise ValueError(
            f"seed={seed!r} is not a mask or a file. For a region's name or value give atlas=; "
            "for a vertex index give radius=."
        )
    maps = read_maps(seed, "The seed")
    values = _region_values(maps, hemi, geometry)
    marked = np.isfinite(values) & (values != 0)
    if len(np.unique(values[marked])) > 1:
        raise ValueError(
            f"{maps.name} is not a mask: it has several non-zero values. To pick regions from "
            "it, give it as atlas= and their values or names as seed."
        )
    return marked & _on_side(geometry, hemi)


def seed_from_atlas(seed: Any, atlas: Maps, hemi: str | None, geometry: Geometry) -> BoolArray:
    """Mark the vertices of one or more regions, given by value or by name."""
    values, names = _region_values(atlas, hemi, geometry), labels_on(atlas, geometry)
    marked = np.zeros(geometry.n_vertices, dtype=bool)
    for label in seed if np.ndim(seed) == 1 else [seed]:
        if isinstance(label, str):
            region = _named_region(label, geometry.split(values), names)
        elif isinstance(label, Real):
            region = values == label
        else:
            raise TypeError(f"With an atlas, seed must be its values or names, got {label!r}.")
        if hemi is None and sum(part.any() for part in geometry.split(region).values()) > 1:
            raise ValueError(
                f"The label {label!r} is on both hemispheres. Choose with hemi='left', 'right' "
                "or 'both'."
            )
        region &= _on_side(geometry, hemi)
        if not region.any():
            where = f" on the {hemi} hemisphere" if hemi in SIDES else ""
            raise ValueError(
                f"The seed is empty: the atlas has no vertex labelled {label!r}{where}."
            )
        marked |= region
    return marked


def _named_region(
    name: str, values: dict[str, AnyArray], names: dict[str, dict[int, str]]
) -> BoolArray:
    if not names:
        raise ValueError(
            f"The atlas has no region names, so {name!r} cannot be found. Give them as labels=, "
            "or give the region's value."
        )
    # CIFTI atlases put the side before the name, as in L_precuneus.
    keys = {
        side: [key for key, each in table.items() if name in (each, re.sub("^[LR]_", "", each))]
        for side, table in names.items()
    }
    if not any(keys.values()):
        known = {each.lower(): each for table in names.values() for each in table.values()}
        near = [each for each in known if name.lower() in each]
        near += difflib.get_close_matches(name.lower(), known, n=5, cutoff=0.5)
        shown = ", ".join(repr(known[each]) for each in list(dict.fromkeys(near or known))[:5])
        advice = f"Did you mean {shown}?" if near else f"Its names include {shown}."
        raise ValueError(f"The atlas has no region named {name!r}. {advice}")
    return np.concatenate([np.isin(part, keys.get(side, [])) for side, part in values.items()])


def _region_values(maps: Maps, hemi: str | None, geometry: Geometry) -> AnyArray:
    """Return the first map, with NaN on a hemisphere that it does not cover."""
    sides = list(maps.parts)
    if sides == [UNSIDED] and (
        maps.are_indices or geometry.n_vertices not in maps.parts[UNSIDED].shape
    ):
        sizes = [mesh.n_vertices for mesh in geometry.parts.values()]
        if hemi in SIDES:
            sides = [hemi]
        elif len(sizes) > 1 and (maps.are_indices or len(maps.parts[UNSIDED]) in sizes):
            raise ValueError(f"{maps.name} covers one hemisphere. Say which, with hemi=.")
    covered = geometry.narrowed_to(sides) if geometry.is_sided else geometry
    parts = parts_on(maps, covered, is_region=True)
    return np.concatenate(
        [
            parts[side][:, 0] if side in parts else np.full(mesh.n_vertices, np.nan)
            for side, mesh in geometry.parts.items()
        ]
    )


def _on_side(geometry: Geometry, hemi: str | None) -> BoolArray:
    if hemi in SIDES and hemi not in geometry.parts:
        raise ValueError(f"hemi={hemi!r}, but the data have no {hemi} hemisphere.")
    sizes = [mesh.n_vertices for mesh in geometry.parts.values()]
    return np.repeat([hemi in (side, "both", None) for side in geometry.parts], sizes)
