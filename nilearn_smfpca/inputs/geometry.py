"""The meshes of one or both hemispheres, from any way of giving them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias

import numpy as np
from nilearn.datasets import fetch_surf_fsaverage
from nilearn.surface import FileMesh, InMemoryMesh, PolyMesh, SurfaceImage, SurfaceMesh
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import about
from nilearn_smfpca._typing import AnyArray, BoolArray, PathLike
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.formats.contents import SIDES, UNSIDED, check_side, side_of_name
from nilearn_smfpca.formats.files import file_stamp, read_mesh_file

OneMesh: TypeAlias = SurfaceMesh | tuple[ArrayLike, ArrayLike] | PathLike
MeshLike: TypeAlias = PolyMesh | OneMesh | Mapping[str, OneMesh]

_STANDARD_MESHES = {
    642: "fsaverage3",
    2562: "fsaverage4",
    10242: "fsaverage5",
    40962: "fsaverage6",
    163842: "fsaverage (or fsLR 164k)",
    32492: "fsLR 32k",
    59292: "fsLR 59k",
}
NO_MESH = (
    "No mesh was given, and neither X nor the mask carries one. Set mesh= to the surface that "
    "the data lie on: a PolyMesh, a file, (coordinates, faces) or 'fsaverage5'."
)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Meshes held in memory, left first. A lone mesh of unknown side is called left."""

    parts: dict[str, Mesh]
    is_sided: bool = True

    @cached_property
    def joined(self) -> Mesh:
        """All parts as one mesh."""
        return Mesh.join(self.parts.values())

    @property
    def n_vertices(self) -> int:
        """Number of vertices of all parts."""
        return sum(mesh.n_vertices for mesh in self.parts.values())

    @property
    def sides(self) -> AnyArray:
        """The name of each vertex's hemisphere."""
        return np.repeat(list(self.parts), [mesh.n_vertices for mesh in self.parts.values()])

    def narrowed_to(self, sides: Iterable[str]) -> Geometry:
        """Keep the hemispheres that some data have, or take the side from them."""
        sides = [side for side in sides if side != UNSIDED]
        if not self.is_sided and len(sides) == 1:
            return Geometry({sides[0]: self.parts["left"]})
        if sides and set(sides) < set(self.parts):
            return Geometry({side: self.parts[side] for side in sides})
        return self

    def split(self, values: AnyArray) -> dict[str, AnyArray]:
        """Split the first axis by hemisphere."""
        ends = np.cumsum([mesh.n_vertices for mesh in self.parts.values()])
        return dict(zip(self.parts, np.split(values, ends[:-1]), strict=True))

    def cut(self, keep: BoolArray) -> Mesh:
        """Return the surface of some vertices."""
        return self.joined.restrict(keep).without_degenerate_faces()

    def polymesh(self) -> PolyMesh:
        """Make nilearn's mesh, of copies, because nilearn's plots shift it in place."""
        return PolyMesh(
            **{
                side: InMemoryMesh(mesh.coords.copy(), mesh.faces.astype(np.int32))
                for side, mesh in self.parts.items()
            }
        )

    def image(self, maps: AnyArray) -> SurfaceImage:
        """Wrap a copy of one map, or of (n_maps, n_vertices) maps."""
        return SurfaceImage(self.polymesh(), self.split(maps.T.copy()))

    def matches(self, mesh: PolyMesh, with_coordinates: bool) -> bool:
        """Tell whether an image's mesh has the same triangles, and perhaps the same shape."""
        for side in set(self.parts) & set(mesh.parts):
            ours, theirs = self.parts[side], mesh.parts[side]
            coords, faces = _arrays(theirs) if isinstance(theirs, FileMesh) else theirs
            if coords.shape != ours.coords.shape or not np.array_equal(faces, ours.faces):
                return False
            if not with_coordinates or np.array_equal(coords, ours.coords):
                continue
            # A shift is no change of shape, and plotting an image applies one.
            if np.ptp(coords - ours.coords, axis=0).max() > 1e-5 * np.ptp(ours.coords):
                return False
        return True


def as_geometry(mesh: MeshLike) -> Geometry:
    """Load any accepted form of the ``mesh`` argument."""
    if isinstance(mesh, str) and mesh == "fsaverage5":
        mesh = dict.fromkeys(SIDES, mesh)
    if isinstance(mesh, PolyMesh):
        return Geometry({side: _single(part)[0] for side, part in sorted(mesh.parts.items())})
    if not isinstance(mesh, Mapping):
        part, side = _single(mesh)
        if side == UNSIDED and isinstance(mesh, str | os.PathLike):
            side = side_of_name(mesh)
        return Geometry({"left" if side == UNSIDED else side: part}, side != UNSIDED)
    parts = {}
    for side, source in sided_items(mesh, "mesh"):
        if isinstance(source, str) and source == "fsaverage5":
            source = fsaverage5_file("pial", side)
        parts[side], found = _single(source)
        if isinstance(source, str | os.PathLike):
            check_side(source, side_of_name(source, True) if found == UNSIDED else found, side)
    return Geometry(parts)


def sided_items(pair: Mapping[str, Any], what: str) -> list[tuple[str, Any]]:
    """List the entries of a ``{"left": ..., "right": ...}`` dict, left first."""
    items = [(side, pair[side]) for side in SIDES if pair.get(side) is not None]
    if not items or set(pair) - set(SIDES):
        raise ValueError(f"A {what} dict needs the keys 'left', 'right' or both, got {list(pair)}.")
    return items


def fsaverage5_file(kind: str, side: str) -> str:
    """Find one of the files that come with nilearn: pial, infl, flat or sulc."""
    return str(fetch_surf_fsaverage("fsaverage5")[f"{kind}_{side}"])


def standard_mesh_hint(count: int) -> str:
    """Name the standard mesh with this many vertices, as a sentence, if there is one."""
    if count in _STANDARD_MESHES:
        return f" {count} is the size of one hemisphere of {_STANDARD_MESHES[count]}."
    if count / 2 in _STANDARD_MESHES:
        return f" {count} is the size of both hemispheres of {_STANDARD_MESHES[count // 2]}."
    return ""


def _arrays(mesh: FileMesh) -> tuple[AnyArray, AnyArray]:
    loaded = _from_file(mesh.file_path)[0]
    return loaded.coords, loaded.faces


def _from_file(path: PathLike) -> tuple[Mesh, str]:
    return _remembered(os.fspath(path), file_stamp(path))


@lru_cache(maxsize=8)
def _remembered(path: str, stamp: object) -> tuple[Mesh, str]:
    coords, faces, side = read_mesh_file(path)
    with about(f"{path} is not a valid mesh"):
        return Mesh.checked(coords, faces), side


def _single(mesh: Any) -> tuple[Mesh, str]:
    if isinstance(mesh, FileMesh):  # it would read its file at every access
        return _from_file(mesh.file_path)
    if isinstance(mesh, SurfaceMesh):
        return Mesh.checked(mesh.coordinates, mesh.faces), UNSIDED
    if isinstance(mesh, str | os.PathLike):
        if not os.path.exists(os.path.expanduser(mesh)):
            raise FileNotFoundError(
                f"The mesh file {mesh} does not exist. The only mesh known by name is "
                "'fsaverage5'; for others use nilearn.datasets.load_fsaverage(name)['pial']."
            )
        return _from_file(mesh)
    is_pair = isinstance(mesh, tuple | list) and len(mesh) == 2
    if is_pair and isinstance(mesh[0], np.ndarray | list):
        return Mesh.checked(*mesh), UNSIDED
    raise TypeError(
        "mesh must be a PolyMesh, a SurfaceMesh, {'left': ..., 'right': ...}, (coordinates, "
        f"faces), a file or 'fsaverage5', got {type(mesh).__name__}."
    )
