"""The meshes of one or both hemispheres, from any way of giving them."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from nibabel import GiftiImage
from nibabel.filebasedimages import FileBasedImage
from nilearn.datasets import fetch_surf_fsaverage
from nilearn.surface import FileMesh, InMemoryMesh, PolyMesh, SurfaceImage, SurfaceMesh
from numpy.typing import ArrayLike

from nilearn_smfpca._checks import about, warn
from nilearn_smfpca._typing import AnyArray, BoolArray, PathLike
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.formats import hemispheres
from nilearn_smfpca.formats.contents import Triangles
from nilearn_smfpca.formats.files import file_stamp, read_loaded_mesh, read_mesh_file
from nilearn_smfpca.formats.hemispheres import HEMISPHERES, UNSIDED

OneMesh: TypeAlias = SurfaceMesh | GiftiImage | tuple[ArrayLike, ArrayLike] | PathLike
MeshLike: TypeAlias = PolyMesh | OneMesh | Mapping[str, OneMesh] | tuple[OneMesh, OneMesh]

NO_MESH = (
    "No mesh was given, and neither X nor the mask carries one. Set mesh= to the surface that "
    "the data lie on: a PolyMesh, a file, (coordinates, faces) or 'fsaverage5'."
)
FSLR = "fsLR32k"
TEMPLATES = (*(f"fsaverage{order}" for order in range(3, 8)), "fsaverage", FSLR)
_SIZES = {
    642: "fsaverage3",
    2562: "fsaverage4",
    10242: "fsaverage5",
    40962: "fsaverage6 (or CIVET's mesh, whose vertices are in another order)",
    163842: "fsaverage (or fsLR 164k, whose vertices are in another order)",
    32492: "fsLR 32k",
    59292: "fsLR 59k",
}
_DISTORTIONS = {  # by the words of GIFTI's GeometricType, or else of a file's name
    "inflated": {"infl", "inflated", "veryinflated"},
    "spherical": {"sphere", "qsphere", "spherical", "semispherical", "ellipsoid"},
    "flat": {"flat"},
}
RESAMPLING = (
    "To move data between meshes, use FreeSurfer's mri_surf2surf, 'wb_command -metric-resample' "
    "(or -cifti-resample), or neuromaps.transforms."
)


class Origin(NamedTuple):
    """What a mesh's file or name tells besides its shape."""

    unit: str | None = None
    structure: str | None = None  # if it is known not to be the cortex
    template: str | None = None
    distortion: str | None = None  # "inflated", "spherical" or "flat"
    to_scanner: tuple[float, ...] | None = None  # the rows of an affine, as FreeSurfer's c_ras


@dataclass(frozen=True, eq=False)
class Geometry:
    """Meshes held in memory, left first. A lone mesh of unknown side is called left."""

    parts: dict[str, Mesh]
    is_sided: bool = True
    origin: Origin = field(default_factory=Origin)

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

    @cached_property
    def hemispheres(self) -> Geometry:
        """Both sides, if one surface holds two standard meshes, as in CAT12; or else itself."""
        mesh, half = self.joined, self.n_vertices // 2
        is_left = np.arange(self.n_vertices) < half
        if self.is_sided or half not in _SIZES or np.ptp(1 * is_left[mesh.faces], axis=1).any():
            return self
        if not mesh.coords[is_left, 0].mean() < mesh.coords[~is_left, 0].mean():
            return self
        parts = {"left": mesh.restrict(is_left), "right": mesh.restrict(~is_left)}
        return Geometry(parts, origin=self.origin)

    def narrowed_to(self, sides: Iterable[str]) -> Geometry:
        """Keep the hemispheres that some data have, or take the side from them."""
        sides = [side for side in sides if side != UNSIDED]
        if not self.is_sided and len(sides) == 1:
            return Geometry({sides[0]: self.parts["left"]}, origin=self.origin)
        if sides and set(sides) < set(self.parts):
            return Geometry({side: self.parts[side] for side in sides}, origin=self.origin)
        return self

    def split(self, values: AnyArray) -> dict[str, AnyArray]:
        """Split the first axis by hemisphere."""
        ends = np.cumsum([mesh.n_vertices for mesh in self.parts.values()])
        return dict(zip(self.parts, np.split(values, ends[:-1]), strict=True))

    def cut(self, keep: BoolArray) -> Mesh:
        """Return the surface of some vertices."""
        return self.joined.restrict(keep).without_degenerate_faces()

    def polymesh(self) -> PolyMesh:
        """Make nilearn's mesh, of copies, because nilearn's plots shift it in place.

        nilearn has no place for an unknown side or for the origin, so they travel as attributes.
        """
        copies = {
            side: InMemoryMesh(mesh.coords.copy(), mesh.faces.astype(np.int32))
            for side, mesh in self.parts.items()
        }
        mesh = PolyMesh(**copies)
        mesh.is_sided, mesh.origin = self.is_sided, self.origin
        return mesh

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
    if isinstance(mesh, PolyMesh):
        loaded = {side: _single(part) for side, part in sorted(mesh.parts.items())}
        origin = getattr(mesh, "origin", next(iter(loaded.values()))[2])
        meshes = {side: each[0] for side, each in loaded.items()}
        return Geometry(meshes, getattr(mesh, "is_sided", True), origin)
    pair: Any = dict.fromkeys(HEMISPHERES, mesh) if is_template(mesh) else mesh
    if _is_two(pair) and not _are_arrays(pair):
        pair = dict(zip(HEMISPHERES, pair, strict=True))
    if not isinstance(pair, Mapping):
        part, side, origin = _single(mesh)
        side = side_of_source(mesh) if side == UNSIDED else side
        return Geometry({"left" if side == UNSIDED else side: part}, side != UNSIDED, origin)
    parts, origins = {}, set()
    for side, source in sided_items(pair, "mesh"):
        if is_template(source):
            parts[side] = _single(template_file(source, "pial", side))[0]
            origins.add(Origin("mm", template=source))
            continue
        parts[side], found, origin = _single(source)
        hemispheres.check_side(
            name_of(source), side_of_source(source, True) if found == UNSIDED else found, side
        )
        origins.add(origin)
    if len({each.to_scanner for each in origins}) > 1:
        warn("The two surfaces state different c_ras, so neither is used to sample volumes.")
    shared: list[Any] = [
        own[0] if len(set(own)) == 1 else None for own in zip(*origins, strict=True)
    ]
    distortion = max(each.distortion or "" for each in origins) or None
    unit, structure, template, _, to_scanner = shared
    return Geometry(parts, origin=Origin(unit, structure, template, distortion, to_scanner))


def sided_items(pair: Mapping[str, Any], what: str) -> list[tuple[str, Any]]:
    """List the entries of a ``{"left": ..., "right": ...}`` dict, left first."""
    items = [(side, pair[side]) for side in HEMISPHERES if pair.get(side) is not None]
    if not items or set(pair) - set(HEMISPHERES):
        raise ValueError(f"A {what} dict needs the keys 'left', 'right' or both, got {list(pair)}.")
    # One hint in a name may be about something else, but not two opposite ones.
    if [side_of_source(source) for _, source in items] == ["right", "left"]:
        hemispheres.check_side(name_of(items[0][1]), "right", "left")
    return items


def name_of(source: object) -> str:
    """Return the name of a file, or of the file that nibabel loaded; else an empty one."""
    if isinstance(source, FileBasedImage):
        source = source.get_filename()
    return str(source) if isinstance(source, str | os.PathLike) else ""


def side_of_source(source: object, only_conventions: bool = False) -> str:
    """Tell the side from that name."""
    return hemispheres.side_of_name(name_of(source), only_conventions)


def _is_two(mesh: Any) -> bool:
    return isinstance(mesh, tuple | list) and len(mesh) == 2


def _are_arrays(mesh: Any) -> bool:
    """Tell (coordinates, faces) from a pair of hemispheres, which may each be such a pair."""
    return _is_two(mesh) and isinstance(mesh[0], np.ndarray | list) and not _is_two(mesh[0])


def _arrays(mesh: FileMesh) -> tuple[AnyArray, AnyArray]:
    loaded = _single(mesh)[0]
    return loaded.coords, loaded.faces


@lru_cache(maxsize=8)
def _from_file(path: str, stamp: object) -> tuple[Mesh, str, Origin]:
    return _checked(read_mesh_file(path), path)


def _checked(found: Triangles, name: str) -> tuple[Mesh, str, Origin]:
    with about(f"{name} is not a valid mesh"):
        mesh = Mesh.checked(found.coords, found.faces)
    structure = hemispheres.deep_structure(found.structure or os.path.basename(name))
    words = set(re.split(r"[._-]", (found.kind or os.path.basename(name)).lower()))
    distortion = next((key for key, own in _DISTORTIONS.items() if own & words), None)
    to_scanner = None if found.to_scanner is None else tuple(found.to_scanner.ravel().tolist())
    origin = Origin("mm", structure, None, distortion, to_scanner)
    return mesh, hemispheres.side_of_structure(found.structure), origin


def _single(mesh: Any) -> tuple[Mesh, str, Origin]:
    """Load one mesh, with the side that its header states."""
    if isinstance(mesh, FileMesh):  # it would read its file at every access
        mesh = mesh.file_path
    if isinstance(mesh, str | os.PathLike):
        if not os.path.exists(os.path.expanduser(mesh)):
            raise FileNotFoundError(
                f"The mesh file {mesh} does not exist. The meshes known by name are "
                f"{', '.join(TEMPLATES)}."
            )
        return _from_file(os.fspath(mesh), file_stamp(mesh))
    if isinstance(mesh, GiftiImage):
        name = name_of(mesh) or "The image"
        return _checked(read_loaded_mesh(mesh, name), name)
    if isinstance(mesh, SurfaceMesh):
        return Mesh.checked(mesh.coordinates, mesh.faces), UNSIDED, Origin()
    if _are_arrays(mesh):
        return Mesh.checked(*mesh), UNSIDED, Origin()
    raise TypeError(
        "mesh must be a PolyMesh, a SurfaceMesh, (coordinates, faces), a file, a left and right "
        f"pair of those, or a name such as 'fsaverage5', got {type(mesh).__name__}."
    )


def is_template(mesh: object) -> bool:
    """Tell whether a mesh is given by name."""
    return isinstance(mesh, str) and mesh in TEMPLATES


def template_file(name: str, kind: str, side: str) -> str:
    """Find, or download, a file of one of nilearn's kinds: pial, white, infl, flat or sulc."""
    try:
        if name == FSLR:
            return _from_templateflow({"pial": "midthickness", "infl": "inflated"}[kind], side)
        return str(fetch_surf_fsaverage(name)[f"{kind}_{side}"])
    except (OSError, RuntimeError) as error:
        cache = "TEMPLATEFLOW_HOME" if name == FSLR else "NILEARN_DATA"
        raise OSError(
            f"The mesh {name!r} is not in the cache, and could not be downloaded "
            f"({type(error).__name__}). Offline, use it once on a machine with a network and copy "
            f"the folder that {cache} names, or give the surface files as mesh=."
        ) from error


def standard_mesh_hint(count: int) -> str:
    """Name the standard mesh with this many vertices, as a sentence, if there is one."""
    if count in _SIZES:
        return f" {count} is the size of one hemisphere of {_SIZES[count]}."
    if count / 2 in _SIZES:
        return f" {count} is the size of both hemispheres of {_SIZES[count // 2]}."
    return ""


def _from_templateflow(suffix: str, side: str) -> str:
    try:
        from templateflow import api
    except ImportError:
        raise ImportError(
            f"mesh={FSLR!r} needs TemplateFlow. Install it with 'pip install templateflow', or "
            "give the two midthickness files as mesh={'left': ..., 'right': ...}."
        ) from None
    query = {"density": "32k", "hemi": side[0].upper(), "desc": None, "extension": ".surf.gii"}
    if not (found := api.get("fsLR", suffix=suffix, **query)):
        raise FileNotFoundError(suffix)
    return str(found[0] if isinstance(found, list) else found)
