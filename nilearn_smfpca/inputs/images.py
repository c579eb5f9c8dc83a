"""Turn images, files and pairs of files into arrays on a mesh."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from nilearn.surface import PolyData, SurfaceImage
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import AnyArray, PathLike
from nilearn_smfpca.formats.contents import UNSIDED, Maps, Part, check_side, side_of_name
from nilearn_smfpca.formats.files import read_maps_file
from nilearn_smfpca.formats.sidecars import sidecar_t_r
from nilearn_smfpca.inputs.geometry import (
    Geometry,
    MeshLike,
    as_geometry,
    sided_items,
    standard_mesh_hint,
)

OneMap: TypeAlias = SurfaceImage | PolyData | PathLike | ArrayLike
MapLike: TypeAlias = OneMap | Mapping[str, OneMap]
IMAGE_TYPES = (SurfaceImage, PolyData, str, os.PathLike, Mapping)


class LoadedImage(SurfaceImage):
    """A ``SurfaceImage`` that remembers its file's repetition time and region names."""

    t_r: float | None = None
    labels: dict[str, dict[int, str]]


def load_surface_image(source: MapLike, mesh: MeshLike) -> SurfaceImage:
    """Load CIFTI-2, GIFTI or FreeSurfer data as a nilearn surface image.

    Parameters
    ----------
    source : path, or dict of paths
        A CIFTI-2 dtseries, dscalar or dlabel file; one hemisphere's GIFTI, mgh, mgz,
        curv, annot or label file; or ``{"left": path, "right": path}``.
    mesh : mesh
        The surface that the data lie on, in any form that :class:`SMFPCA` accepts.

    Returns
    -------
    img : :class:`nilearn.surface.SurfaceImage`
        1-D for one map, else (n_vertices, n_maps). Vertices that a CIFTI file leaves out
        are NaN (0 in a dlabel), and its subcortical voxels are dropped. A label file gives
        a boolean image. ``img.t_r`` is the repetition time in seconds, from a JSON sidecar
        or else a dtseries' header, and
        ``img.labels[hemisphere]`` maps an atlas's values to names.

    Examples
    --------
    >>> from nilearn.datasets import fetch_surf_fsaverage
    >>> from nilearn_smfpca import load_surface_image
    >>> files = fetch_surf_fsaverage("fsaverage5")
    >>> pair = {"left": files.thick_left, "right": files.thick_right}
    >>> load_surface_image(pair, "fsaverage5").shape
    (20484,)
    """
    maps = read_maps(source)
    geometry = geometry_for(maps, as_geometry(mesh))
    values = on_geometry(maps, geometry)
    values = values[:, 0] if values.shape[1] == 1 else values
    img = LoadedImage(geometry.polymesh(), geometry.split(np.array(values)))
    img.t_r = sidecar_t_r(source) or maps.t_r
    img.labels = labels_on(maps, geometry)
    return img


def read_maps(source: Any, what: str = "The image") -> Maps:
    """Read anything that holds per-vertex values. In-memory arrays are not copied."""
    if isinstance(source, Maps):
        return source
    if isinstance(source, SurfaceImage):
        t_r, labels = getattr(source, "t_r", None), getattr(source, "labels", {})
        return replace(read_maps(source.data, what), mesh=source.mesh, t_r=t_r, labels=labels)
    if isinstance(source, PolyData):
        parts = sorted(source.parts.items())
        return Maps({side: values.reshape(len(values), -1) for side, values in parts}, what)
    if isinstance(source, str | os.PathLike):
        maps = read_maps_file(source)
        return _as_side(maps, side_of_name(source)) if UNSIDED in maps.parts else maps
    if isinstance(source, Mapping):
        return _read_pair(source, what)
    values = np.asarray(source)
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not values.size:
        raise TypeError(
            f"{what} must be a SurfaceImage, a file, {{'left': ..., 'right': ...}} or an array "
            f"with a number for each vertex, got {type(source).__name__}."
        )
    return Maps({UNSIDED: values.reshape(len(values), -1)}, what, either_way=True)


def _as_side(maps: Maps, side: str) -> Maps:
    labels = {side: maps.labels[UNSIDED]} if maps.labels else {}
    return replace(maps, parts={side: maps.parts[UNSIDED]}, labels=labels)


def _read_pair(pair: Mapping[str, Any], what: str) -> Maps:
    halves = {}
    for side, source in sided_items(pair, "hemisphere"):
        is_file = isinstance(source, str | os.PathLike)
        half = read_maps_file(source) if is_file else read_maps(source, what)
        if UNSIDED in half.parts:
            check_side(half.name, side_of_name(source, True) if is_file else UNSIDED, side)
            half = _as_side(half, side)
        if side not in half.parts:
            check_side(half.name, next(iter(half.parts)), side)
        halves[side] = half
    first = next(iter(halves.values()))
    if len({half.are_indices for half in halves.values()}) > 1:
        raise ValueError(f"{first.name} is paired with a file of another kind. Give two alike.")
    return replace(
        first,
        parts={side: half.parts[side] for side, half in halves.items()},
        name=" with ".join(dict.fromkeys(half.name for half in halves.values())),
        mesh=None,
        labels={side: names for side, half in halves.items() if (names := half.names_on(side))},
        whole_brain=False,
    )


def geometry_for(maps: Maps, geometry: Geometry) -> Geometry:
    """Drop a hemisphere that an image or a CIFTI file lacks. A lone file is not enough."""
    if maps.mesh is not None or maps.whole_brain or not geometry.is_sided:
        return geometry.narrowed_to(maps.parts)
    return geometry


def labels_on(maps: Maps, geometry: Geometry) -> dict[str, dict[int, str]]:
    """Return the region names of each of the geometry's hemispheres that has any."""
    tables = {side: maps.names_on(side) for side in geometry.parts}
    return {side: table for side, table in tables.items() if table}


def on_geometry(maps: Maps, geometry: Geometry, is_region: bool = False) -> AnyArray:
    """Return (n_vertices, n_maps) values, left first. They may be the caller's own array."""
    parts = list(parts_on(maps, geometry, is_region).values())
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def parts_on(maps: Maps, geometry: Geometry, is_region: bool = False) -> dict[str, AnyArray]:
    """Return (n_vertices, n_maps) values for each hemisphere."""
    return {side: np.asarray(part) for side, part in match_parts(maps, geometry, is_region).items()}


def match_parts(maps: Maps, geometry: Geometry, is_region: bool = False) -> Mapping[str, Part]:
    """Match values to each hemisphere. A region may cover one that the geometry lacks."""
    parts = maps.parts
    if not parts:
        raise ValueError(f"{maps.name} holds no left or right surface, only voxels.")
    if UNSIDED in parts and not maps.are_indices and geometry.n_vertices in parts[UNSIDED].shape:
        return geometry.split(
            np.asarray(_sized(maps, parts[UNSIDED], geometry.n_vertices, "the mesh"))
        )
    if len(parts) == 1 == len(geometry.parts) and (UNSIDED in parts or not geometry.is_sided):
        parts = dict(zip(geometry.parts, parts.values(), strict=True))
    if len(parts) > len(geometry.parts) and not (
        geometry.is_sided and (maps.whole_brain or is_region)
    ):
        raise ValueError(
            f"{maps.name} has both hemispheres ({sum(map(len, parts.values()))} vertices) but "
            f"the mesh has one ({geometry.n_vertices} vertices). Give the mesh as "
            "{'left': ..., 'right': ...}."
        )
    for side, mesh in geometry.parts.items():
        if side in parts:
            continue
        found, values = next(iter(parts.items()))
        if len(geometry.parts) == 1:
            check_side(maps.name, found, side)
        expected = geometry.parts.get(found, mesh).n_vertices
        _sized(maps, values, expected, "the mesh's hemisphere")
        missing = "a hemisphere" if found == UNSIDED else f"the {side} hemisphere"
        raise ValueError(
            f"{maps.name} is missing {missing}: the mesh has two. Give both, as "
            "{'left': ..., 'right': ...}, or one mesh, such as mesh={'left': 'fsaverage5'}."
        )
    owner = "the mesh" if len(geometry.parts) == 1 else "the mesh's {} hemisphere"
    sized = {
        side: _sized(maps, parts[side], mesh.n_vertices, owner.format(side))
        for side, mesh in geometry.parts.items()
    }
    counts = [values.shape[1] for values in sized.values()]
    if len(set(counts)) > 1:
        raise ValueError(
            f"{maps.name}: the left hemisphere has {counts[0]} maps or frames and the right "
            f"{counts[1]}. Give the two halves of one data set."
        )
    return sized


def _sized(maps: Maps, values: Part, n_vertices: int, owner: str) -> Part:
    if maps.are_indices:
        values = np.asarray(values)
        if values.max(initial=0) >= n_vertices:
            raise ValueError(
                f"{maps.name} lists vertex {values.max()}, but {owner} has {n_vertices} "
                "vertices. Use the mesh that the label was drawn on."
            )
        return np.isin(np.arange(n_vertices), values)[:, None]
    if maps.either_way and len(values) != n_vertices == values.shape[1]:
        return np.asarray(values).T
    if len(values) != n_vertices:
        count = max(values.shape) if maps.either_way else len(values)
        raise ValueError(
            f"{maps.name} has {count} vertices but {owner} has {n_vertices}."
            f"{standard_mesh_hint(count)} Use the mesh that the data lie on."
        )
    return values
