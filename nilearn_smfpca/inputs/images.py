"""Read images, files and pairs of files, and put their values on the hemispheres of a mesh."""

from __future__ import annotations

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nilearn.surface import PolyData, SurfaceImage
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import AnyArray, PathLike
from nilearn_smfpca.formats.contents import Maps, Part, SomeVertices
from nilearn_smfpca.formats.files import read_loaded, read_maps_file
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED, check_side
from nilearn_smfpca.formats.sidecars import sidecar_t_r
from nilearn_smfpca.formats.volumes import as_whole
from nilearn_smfpca.inputs.geometry import (
    RESAMPLING,
    Geometry,
    MeshLike,
    as_geometry,
    name_of,
    side_of_source,
    sided_items,
    standard_mesh_hint,
)
from nilearn_smfpca.inputs.volumes import is_atlas, projected

OneMap: TypeAlias = SurfaceImage | PolyData | FileBasedImage | PathLike | ArrayLike
MapLike: TypeAlias = OneMap | Mapping[str, OneMap] | tuple[OneMap, OneMap]
IMAGE_TYPES = (SurfaceImage, PolyData, FileBasedImage, str, os.PathLike, Mapping, Maps)
ONE_MAP = (
    "a SurfaceImage, a nibabel image, a file, an array with a number for each vertex, or a "
    "(left, right) pair of those"
)


def read_maps(source: Any, what: str = "The image") -> Maps:
    """Read anything that holds per-vertex values. In-memory arrays are not copied."""
    if isinstance(source, Maps):
        return source
    if isinstance(source, Mapping) or is_pair(source):
        return _read_pair(as_pair(source), what)
    maps = _read_one(source, what)
    return _as_side(maps, side_of_source(source)) if UNSIDED in maps.parts else maps


def is_pair(source: Any) -> bool:
    """Tell whether something has the form (left, right)."""
    is_two = isinstance(source, tuple | list) and len(source) == 2
    return is_two and all(isinstance(each, (*IMAGE_TYPES, np.ndarray)) for each in source)


def as_pair(source: Any) -> Any:
    """Turn (left, right) into a dict, and leave anything else as it is."""
    return dict(zip(HEMISPHERES, source, strict=True)) if is_pair(source) else source


def one_or_pair(names: Sequence[str] | None, what: str) -> Any:
    """Turn a list of one or two names into a file or a pair."""
    if not names or len(names) == 1:
        return names[0] if names else None
    if len(names) > 2:
        raise ValueError(f"{what}= takes one file, or a left and a right one; got {len(names)}.")
    return dict(zip(HEMISPHERES, names, strict=True))


def first_file(source: Any) -> str:
    """Name the file of an image, or of a pair's first; or return "" if there is none."""
    source = as_pair(source)
    return name_of(next(iter(source.values())) if isinstance(source, Mapping) else source)


def file_names(source: Any) -> str:
    """Name the files of an image or a pair without their folders, or return "" if it has none."""
    source = as_pair(source)
    sources = source.values() if isinstance(source, Mapping) else [source]
    return " and ".join(os.path.basename(name) for name in map(name_of, sources) if name)


def zipped(X: Any) -> Any:
    """Turn ``{"left": [...], "right": [...]}`` into a list of pairs, and leave anything else."""
    if not isinstance(X, Mapping) or not X or not all(map(_is_list_of_maps, X.values())):
        return X
    if len({len(each) for each in X.values()}) > 1:
        counts = " and ".join(f"{len(each)} {side}" for side, each in X.items())
        raise ValueError(f"X lists {counts} maps. Give both hemispheres of each subject.")
    return [dict(zip(X, each, strict=True)) for each in zip(*X.values(), strict=True)]


def _is_list_of_maps(source: Any) -> bool:
    is_list = isinstance(source, Collection) and not isinstance(source, IMAGE_TYPES)
    if not is_list or (isinstance(source, np.ndarray) and source.dtype.kind not in "OU"):
        return False
    return any(isinstance(each, (*IMAGE_TYPES, np.ndarray)) for each in source)


def _read_one(source: Any, what: str) -> Maps:
    """Read one image, with only the side that it states itself."""
    if isinstance(source, Maps):
        return source
    if isinstance(source, SurfaceImage):
        t_r, labels = getattr(source, "t_r", None), getattr(source, "labels", {})
        maps = replace(_read_one(source.data, what), mesh=source.mesh, t_r=t_r, labels=labels)
        return maps if getattr(source.mesh, "is_sided", True) else _as_side(maps, UNSIDED)
    if isinstance(source, PolyData):
        parts = sorted(source.parts.items())
        return Maps({side: values.reshape(len(values), -1) for side, values in parts}, what)
    if isinstance(source, str | os.PathLike):
        return read_maps_file(source)
    if isinstance(source, FileBasedImage):
        return read_loaded(source, name_of(source) or what)
    try:
        values = np.asarray(source)
    except ValueError:  # its rows differ in length
        values = np.empty(0)
    if values.dtype.kind not in "biuf" or values.ndim not in (1, 2) or not values.size:
        raise TypeError(f"{what} must be {ONE_MAP}; got {type(source).__name__}.")
    return Maps({UNSIDED: values.reshape(len(values), -1)}, what, either_way=True)


def _as_side(maps: Maps, side: str) -> Maps:
    ((own, part),) = maps.parts.items()
    names = maps.names_on(own)
    return replace(maps, parts={side: part}, labels={side: names} if names else {})


def _read_pair(pair: Mapping[str, Any], what: str) -> Maps:
    halves = {}
    for side, source in sided_items(pair, "hemisphere"):
        half = _read_one(source, what)
        if UNSIDED in half.parts:
            check_side(half.name, side_of_source(source, only_conventions=True), side)
            half = _as_side(half, side)
        if side not in half.parts:
            check_side(half.name, next(iter(half.parts), "neither"), side)
        halves[side] = half
    names = [name for source in pair.values() if (name := name_of(source))]
    if len(names) > len(set(names)) and all(len(half.parts) == 1 for half in halves.values()):
        raise ValueError(f"{names[0]} was given as both hemispheres. Give each its own file.")
    first = next(iter(halves.values()))
    parts = {side: half.parts[side] for side, half in halves.items()}
    name = " with ".join(dict.fromkeys(half.name for half in halves.values()))
    labels = {side: table for side, half in halves.items() if (table := half.names_on(side))}
    return replace(first, parts=parts, name=name, mesh=None, labels=labels, whole_brain=False)


class LoadedImage(SurfaceImage):
    """A ``SurfaceImage`` that remembers its file's repetition time and region names."""

    t_r: float | None = None
    labels: dict[str, dict[int, str]]


def load_surface_image(source: MapLike, mesh: MeshLike) -> SurfaceImage:
    """Load CIFTI-2, GIFTI, FreeSurfer or NIfTI data as a nilearn surface image.

    Parameters
    ----------
    source : path, nibabel image, or pair of them
        A CIFTI-2 dtseries, dscalar or dlabel file; one hemisphere's file in any of the
        :doc:`formats </files>`; ``(left, right)``; or ``{"left": ..., "right": ...}``. A volume is
        projected onto the mesh; if it consists of patches of whole numbers, as an atlas.
    mesh : mesh
        The surface that the data lie on, in any form that :class:`SMFPCA` accepts.

    Returns
    -------
    img : :class:`nilearn.surface.SurfaceImage`
        1-D for one map, else (n_vertices, n_maps). Vertices that a CIFTI file leaves out
        are NaN (0 in a dlabel), and its subcortical voxels are dropped. A label file gives
        a boolean image, and an annot -1 where it has no label.
        ``img.t_r`` is the repetition time in seconds, from a JSON sidecar
        or else a dtseries' header, and
        ``img.labels[hemisphere]`` maps an atlas's values to names.

    See Also
    --------
    save_surface_image : Write maps to files.
    load_cohort : Read a table of subjects and find their maps.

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
    values = on_geometry(maps, geometry, maps.volume is not None and is_atlas(maps.volume))
    values = values[:, 0] if values.shape[1] == 1 else values
    img = LoadedImage(geometry.polymesh(), geometry.split(np.array(values)))
    img.t_r = sidecar_t_r(as_pair(source)) or maps.t_r
    img.labels = labels_on(maps, geometry)
    return img


def is_one_hemisphere(maps: Maps, geometry: Geometry) -> bool:
    """Tell whether some values are of just one of a mesh's two hemispheres."""
    if len(maps.parts) != 1 or len(geometry.parts) != 2:
        return False
    (part,) = maps.parts.values()
    sizes = {mesh.n_vertices for mesh in geometry.parts.values()}
    if _is_open(part):
        return len(part) <= max(sizes)
    return geometry.n_vertices not in part.shape and bool(sizes & set(part.shape))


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
    parts = match_parts(maps, geometry, is_region).items()
    return {side: (as_whole if is_region else np.asarray)(np.asarray(part)) for side, part in parts}


def match_parts(maps: Maps, geometry: Geometry, is_region: bool = False) -> Mapping[str, Part]:
    """Match values to each hemisphere. A region may cover one that the geometry lacks."""
    if maps.volume is not None:
        return projected(maps, geometry, as_labels=is_region).parts
    parts = maps.parts
    if not parts:
        raise ValueError(f"{maps.name} holds no left or right surface, only voxels.")
    if len(parts) == 2 and geometry.hemispheres is not geometry:
        return geometry.split(on_geometry(maps, geometry.hemispheres, is_region))
    if UNSIDED in parts and _covers(parts[UNSIDED], geometry):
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
        alone = (
            "the mesh of the side that it is on" if found == UNSIDED else f"mesh={{{found!r}: ...}}"
        )
        raise ValueError(
            f"{maps.name} is missing {missing}: the mesh has two. Give each subject's two files "
            f"together, left and right. If all the files are of one side, give only {alone}."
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


def _covers(part: Part, geometry: Geometry) -> bool:
    """Tell whether values without a side are those of the whole mesh."""
    if _is_open(part):
        hemisphere = max(mesh.n_vertices for mesh in geometry.parts.values())
        return hemisphere < len(part) == geometry.n_vertices
    return geometry.n_vertices in part.shape


def _is_open(part: Part) -> bool:
    return isinstance(part, SomeVertices) and part.n_vertices is None


def _sized(maps: Maps, values: Part, n_vertices: int, owner: str) -> Part:
    if isinstance(values, SomeVertices) and _is_open(values):
        if len(values) > n_vertices:
            raise ValueError(
                f"{maps.name} lists vertex {len(values) - 1}, but {owner} has {n_vertices} "
                f"vertices. Use the mesh that it was made on. {RESAMPLING}"
            )
        return replace(values, n_vertices=n_vertices)
    if maps.either_way and len(values) != n_vertices == values.shape[1]:
        return np.asarray(values).T
    if len(values) != n_vertices:
        count = max(values.shape) if maps.either_way else len(values)
        raise ValueError(
            f"{maps.name} has {count} vertices but {owner} has {n_vertices}."
            f"{standard_mesh_hint(count)} Use the mesh that the data lie on. {RESAMPLING}"
        )
    return values


def check_same_mesh(maps: Maps, geometry: Geometry, with_coordinates: bool) -> None:
    """Refuse an image whose mesh is not the one taken from the first training subject."""
    if maps.mesh is None:
        return
    same_sides = list(maps.parts) in (list(geometry.parts), [UNSIDED] * len(geometry.parts))
    if not same_sides or not geometry.matches(maps.mesh, with_coordinates):
        raise ValueError(
            f"The subjects are on different meshes: this one's ({maps.mesh.n_vertices} vertices) "
            f"is not that of the first subject in fit ({geometry.n_vertices} vertices). Resample "
            "them to one mesh or, if their vertices already correspond, choose a common mesh=."
        )
