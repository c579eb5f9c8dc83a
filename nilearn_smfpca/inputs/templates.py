"""Standard meshes: their sizes, and the files of those that are known by name."""

from nilearn.datasets import fetch_surf_fsaverage

FSLR = "fsLR32k"
TEMPLATES = (
    "fsaverage3",
    "fsaverage4",
    "fsaverage5",
    "fsaverage6",
    "fsaverage7",
    "fsaverage",
    FSLR,
)
_SIZES = {
    642: "fsaverage3",
    2562: "fsaverage4",
    10242: "fsaverage5",
    40962: "fsaverage6 (or CIVET's mesh, whose vertices are in another order)",
    163842: "fsaverage (or fsLR 164k, whose vertices are in another order)",
    32492: "fsLR 32k",
    59292: "fsLR 59k",
}
RESAMPLING = (
    "To move data between meshes, use FreeSurfer's mri_surf2surf, 'wb_command -metric-resample' "
    "(or -cifti-resample), or neuromaps.transforms."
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
