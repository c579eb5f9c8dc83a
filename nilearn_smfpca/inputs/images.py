"""Read images, files and pairs of files, knowing nothing of a mesh."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from nibabel.filebasedimages import FileBasedImage
from nilearn.surface import PolyData, SurfaceImage
from numpy.typing import ArrayLike

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.formats.contents import Maps
from nilearn_smfpca.formats.files import read_loaded, read_maps_file
from nilearn_smfpca.formats.sides import SIDES, UNSIDED, check_side
from nilearn_smfpca.inputs.geometry import (
    name_of,
    side_of_source,
    sided_items,
)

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
    return dict(zip(SIDES, source, strict=True)) if is_pair(source) else source


def one_or_pair(names: Sequence[str] | None, what: str) -> Any:
    """Turn a list of one or two names into a file or a pair."""
    if not names or len(names) == 1:
        return names[0] if names else None
    if len(names) > 2:
        raise ValueError(f"{what}= takes one file, or a left and a right one; got {len(names)}.")
    return dict(zip(SIDES, names, strict=True))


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
    return replace(
        first,
        parts={side: half.parts[side] for side, half in halves.items()},
        name=" with ".join(dict.fromkeys(half.name for half in halves.values())),
        mesh=None,
        labels={side: table for side, half in halves.items() if (table := half.names_on(side))},
        whole_brain=False,
    )
