"""Atlases, and the tables that name their regions."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import listed, warn
from nilearn_smfpca._typing import AnyArray, FloatArray, PathLike
from nilearn_smfpca.formats.contents import UNLABELLED, Maps
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED, side_of_region
from nilearn_smfpca.formats.tables import read_lines, read_table
from nilearn_smfpca.formats.volumes import labels_in
from nilearn_smfpca.inputs.geometry import Geometry
from nilearn_smfpca.inputs.images import is_one_hemisphere, on_geometry, parts_on, read_maps
from nilearn_smfpca.inputs.volumes import is_atlas

LabelsLike: TypeAlias = Sequence[str] | Mapping[int, str] | pd.DataFrame | PathLike
_Names: TypeAlias = dict[str, dict[int, str]]  # by side, then by value

_VALUE_COLUMNS = ("index", "id", "value", "key", "number", "no.", "#no.", "label")
_NAME_COLUMNS = ("name", "label", "region", "label name", "label_name", "structname", "roi")
_FEW_LABELS = 20
_STRAY = 0.3  # of its own side's vertices: so many of a region may lie across the midline
_NAME_LINE = re.compile(
    r"(\d+)\s+(\S+)(?:\s+\d+){3,4}\s*(?:#.*)?"  # FreeSurfer's colour table
    r"|(\d+) *[\t|] *([^\t|]*[^\t| ]).*"  # MRIcron's: value, name and more, split by tabs or bars
    r"|(\d+)\s+(\S+)(?:\s+\d+)?\s*|(\d+) +([^\t,;]+?)(?: +\d{4,})?\s*"  # or by spaces
)
_NO_REGION = re.compile(
    r"^[\W_]*$|^([lr]h?[_.])?\?+$|unknown|unlabel|unassigned|unclassified|background|medial.?wall"
    r"|^([lr]h?[_.]|ctx-[lr]h-)?corpuscallosum$|^(none|bg|wall)$",
    re.IGNORECASE,
)


def read_atlas(atlas: Any, labels: LabelsLike | None) -> Maps:
    """Read an atlas and its names. What nilearn's atlas fetchers return is accepted."""
    if isinstance(atlas, Mapping) and "map_left" in atlas:
        labels = atlas.get("labels") if labels is None else labels
        atlas = {side: atlas[f"map_{side}"] for side in HEMISPHERES}
    elif isinstance(atlas, Mapping) and "maps" in atlas:
        labels = atlas.get("lut", atlas.get("labels")) if labels is None else labels
        atlas = atlas["maps"]
    maps = read_maps(atlas, "The atlas")
    check_one_map(maps)
    if (
        maps.volume
        and len(np.unique(labels_in(maps.volume))) > _FEW_LABELS
        and not is_atlas(maps.volume)
    ):
        warn(
            f"{maps.name} is used as an atlas, but its values do not form patches. If they are "
            "probabilities, threshold them to a mask."
        )
    if labels is None:
        return maps
    labels = _read_names(labels) if isinstance(labels, str | os.PathLike) else labels
    return _named(maps, labels)


def check_one_map(maps: Maps) -> None:
    """Refuse a map for each region. Of several parcellations in a label file, the first is used."""
    counts = [part.shape[1] for part in maps.parts.values() if not maps.labels]
    if maps.either_way:
        counts = [min(part.shape) for part in maps.parts.values() if not maps.labels]
    count = maps.volume.n_maps if maps.volume else max(counts, default=1)
    if count > 1:
        raise ValueError(
            f"{maps.name} holds {count} maps, as a probabilistic or 4-D atlas does, but one map of "
            "labels is needed. Give its maximum-probability version or, for a seed, one region's "
            "map, thresholded to a mask."
        )


def is_no_region(name: str) -> bool:
    """Tell whether an atlas's label is that of the medial wall, or of what it does not know."""
    return bool(_NO_REGION.search(name))


def region_values(maps: Maps, hemi: str | None, geometry: Geometry) -> FloatArray:
    """Return the first map, with NaN where it has no label or does not cover a hemisphere."""
    sides, values = list(maps.parts), np.full(geometry.n_vertices, np.nan)
    geometry = geometry.hemispheres
    if maps.volume is not None:
        values = on_geometry(maps, geometry, is_region=True)[:, 0]
        values = np.where(values == 0, np.nan, values)
        if geometry.is_sided and len(geometry.parts) == 2:
            _check_sides(maps, values, geometry.sides)
        return values
    if not sides:
        return values
    if sides == [UNSIDED] and is_one_hemisphere(maps, geometry):
        if hemi not in HEMISPHERES:
            raise ValueError(f"{maps.name} covers one hemisphere. Say which, with hemi=.")
        sides = [str(hemi)]
    covered = geometry.narrowed_to(sides) if geometry.is_sided else geometry
    for side, part in parts_on(maps, covered, is_region=True).items():
        is_unlabelled = (part[:, 0] == UNLABELLED) & (UNLABELLED not in maps.names_on(side))
        values[geometry.sides == side] = np.where(is_unlabelled, np.nan, part[:, 0])
    if geometry.is_sided:
        _check_sides(maps, values, geometry.sides)
    return values


def _check_sides(atlas: Maps, values: FloatArray, sides: AnyArray) -> None:
    """Report the names that say one side, and whose vertices are on the other."""
    clashes = []
    for side, other in (HEMISPHERES, HEMISPHERES[::-1]):
        names = atlas.names_on(side)
        stated = {key: atlas.label_sides.get(key) or side_of_region(names[key]) for key in names}
        present, counts = np.unique(
            values[(sides == side) & np.isfinite(values)], return_counts=True
        )
        for key, count in zip(present.astype(int).tolist(), counts, strict=True):
            if stated.get(key) != other:
                continue
            n_own = np.sum((values == key) & (sides == other))
            # Both sides may share the names of one, if the other has none.
            if not n_own or (side in stated.values() and count > _STRAY * n_own):
                clashes.append(f"{names[key]} (on the {side})")
    if clashes:
        warn(
            f"In {atlas.name}, these regions' names contradict the side of their vertices: "
            f"{listed(clashes, most=4)}. Are the hemispheres swapped, or numbered otherwise than "
            "the names? Seeds and tables follow the vertices."
        )


def _named(atlas: Maps, labels: Any) -> Maps:
    if isinstance(labels, pd.DataFrame):
        labels = _from_table(labels)
        if isinstance(labels, tuple):
            return replace(atlas, labels=labels[0], label_sides=labels[1])
    if isinstance(labels, pd.Series) and not labels.index.equals(pd.RangeIndex(len(labels))):
        labels = labels.to_dict()
    if not isinstance(labels, Mapping):
        labels = dict(enumerate(labels))
        arrays = [*atlas.parts.values(), *(each.values for each in atlas.voxels.values())]
        if atlas.volume is not None:
            arrays.append(labels_in(atlas.volume))
        highest = max(np.nanmax(np.asarray(each), initial=0) for each in arrays)
        if round(float(highest)) >= len(labels):
            raise ValueError(
                f"labels lists {len(labels)} names, for the values 0 to {len(labels) - 1}, but the "
                f"atlas has values up to {highest:g}. If the list starts at region 1, put "
                "'background' first. Otherwise give labels as {value: name}."
            )
    return replace(atlas, labels={UNSIDED: _checked(list(labels), list(labels.values()))})


def _read_names(path: PathLike) -> Any:
    """Read FreeSurfer's or MRIcron's table, one name per line, or a table with a header."""
    lines = [] if os.fspath(path).lower().endswith(".xlsx") else read_lines(path)
    entries = [_NAME_LINE.fullmatch(line) for line in lines]
    if lines and all(entries):
        pairs = [list(filter(None, each.groups())) for each in entries if each]
        return pd.DataFrame(pairs, columns=["index", "name"])
    if lines and not any(re.search(r"[\s,;]", line) for line in lines):
        return lines[lines[0].lower() in _NAME_COLUMNS :]
    return read_table(path)


def _from_table(table: pd.DataFrame) -> "tuple[_Names, dict[int, str]] | pd.Series":
    """Return the names and the sides that are stated, or a table's only column."""
    table = table.reset_index() if table.index.name else table
    columns = {str(name).strip(" :").lower(): table[name] for name in table}
    is_number = {n: pd.to_numeric(c, errors="coerce").notna().all() for n, c in columns.items()}
    value = next((name for name in _VALUE_COLUMNS if is_number.get(name)), None)
    name = next((name for name in _NAME_COLUMNS if not is_number.get(name, True)), None)
    if name is not None and len(columns) == 1:
        return columns[name]
    if name is None or value is None:
        raise ValueError(
            "As a table, labels needs a column of values, 'index', and one of names, 'name' or "
            f"'label'. It has the columns {list(table.columns)}."
        )
    keys, names = pd.to_numeric(columns[value]), columns[name]
    hemi = columns.get("hemi", columns.get("hemisphere"))
    if hemi is None:
        return {UNSIDED: _checked(list(keys), list(names))}, {}
    rows = {side: hemi.astype(str).str.lower().str.startswith(side[0]) for side in HEMISPHERES}
    if keys.is_unique:
        sides = {int(key): side for side, own in rows.items() for key in keys[own]}
        return {UNSIDED: _checked(list(keys), list(names))}, sides
    return {side: _checked(list(keys[own]), list(names[own])) for side, own in rows.items()}, {}


def _checked(keys: list[Any], names: list[Any]) -> dict[int, str]:
    table: dict[int, str] = {}
    for key, name in zip(keys, names, strict=True):
        name = name.decode() if isinstance(name, bytes) else str(name)
        if not re.fullmatch(r"-?\d+(\.0)?", str(key)):
            raise ValueError(f"labels must map whole values to names, but has the key {key!r}.")
        if table.setdefault(int(float(key)), name) != name:
            raise ValueError(f"labels has several names for the value {key}. Keep one.")
    return table
