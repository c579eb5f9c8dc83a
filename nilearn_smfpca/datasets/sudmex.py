"""Download the thalamus maps of SUDMEX_CONN."""

from __future__ import annotations

import hashlib
import zipfile
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pandas as pd
from nilearn.datasets import get_data_dirs
from sklearn.utils import Bunch
from tqdm import tqdm

from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.formats.drafts import drafted
from nilearn_smfpca.formats.hemispheres import HEMISPHERES
from nilearn_smfpca.inputs.geometry import Geometry, Origin

_URL = (
    "https://raw.githubusercontent.com/CogBrainHealthLab/VertexWiseR/"
    "433e8c0e58a3b207ed870bd5a09e9c1c88e695d7/inst/demo_data"
)
_NAMES = (
    "SUDMEX_CONN_behdata.rds",
    "SUDMEX_CONN_thalamus_thickness.rds",
    "SUDMEX_CONN_thalamus_curvature.rds",
    "sudmex_conn_surf_data_subcortexmesh.zip",
)
_SHA256 = (
    "c7e98dd6b4c3c7c248a879ad77484358a891cce3adea959c69dec46cd04d215b",
    "e31f768ccace14d78da1cc993a7419952fa9ff1b5c146cc478e3c400b411a4e4",
    "ea9c2736363d1b109618bceea799c07e8d215067a185e471fb2731b78cb5c99c",
    "667c6fb57b65916f10accc67d4aa92b17cd33709810ddf97f4d25b2a8aa59793",
)
_DESCRIPTION = """\
SUDMEX_CONN: thickness (mm) and curvature of both thalami in 74 people with cocaine use disorder
(group 2) and 64 controls (group 1). Sex is 1 for men and 2 for women.

Credit: Angeles-Valdez et al. (2022), Scientific Data 9:133, doi:10.1038/s41597-022-01251-3. The
surfaces were derived by Billaud and Yu for VertexWiseR (github.com/CogBrainHealthLab/VertexWiseR).

Licence: the scans are CC0 (OpenNeuro ds003346). These derivatives are distributed under the GPL-3.
"""


def fetch_sudmex_thalamus(data_dir: PathLike | None = None, url: str | None = None) -> Bunch:
    """Download real maps of the thalamus in 138 people, with and without cocaine use disorder.

    The files are checked against their SHA-256, and cached. Reading them needs the ``rdata``
    package, which the ``data`` extra installs.

    Parameters
    ----------
    data_dir : path, default=None
        Where to keep the folder ``sudmex_thalamus``. By default nilearn's data folder.
    url : str, default=None
        The address of a mirror that has the four files.

    Returns
    -------
    data : Bunch
        With these items:

        - ``mesh``: a PolyMesh of the left and right thalamus.
        - ``thickness`` and ``curvature``: arrays of shape (138, 7768), left side first.
        - ``participants``: a DataFrame in the same order, with ``participant_id``, ``group`` (1 for
          controls, 2 for cocaine use disorder), ``sex`` and ``age``.
        - ``description``: the credit and the licence.

    See Also
    --------
    make_maps : Simulate maps on any surface.

    References
    ----------
    Angeles-Valdez, D. et al. (2022). The Mexican magnetic resonance imaging dataset of patients
    with cocaine use disorder: SUDMEX CONN. Scientific Data, 9, 133.

    Examples
    --------
    >>> from nilearn_smfpca import SMFPCA, datasets
    >>> data = datasets.fetch_sudmex_thalamus()  # doctest: +SKIP
    >>> model = SMFPCA(mesh=data.mesh).fit(data.thickness)  # doctest: +SKIP
    """
    try:
        from rdata import read_rds
    except ImportError as error:
        raise ImportError(
            "These data are in R's format. Install the reader with 'pip install rdata', or install "
            "nilearn_smfpca with its 'data' extra."
        ) from error
    folders = [
        Path(each, "sudmex_thalamus").expanduser()
        for each in get_data_dirs(data_dir and str(data_dir))
    ]
    folder = next((each for each in folders if each.is_dir()), folders[0])
    for name, checksum in zip(_NAMES, _SHA256, strict=True):
        if not (folder / name).is_file() or _sha256((folder / name).read_bytes()) != checksum:
            _download(f"{(url or _URL).rstrip('/')}/{name}", folder / name, checksum)
    table, *maps = (read_rds(folder / name) for name in _NAMES[:3])
    numbers = {
        n: pd.to_numeric(table[n].to_numpy(object), errors="coerce")
        for n in ("group", "sex", "age")
    }
    participants = pd.DataFrame({"participant_id": table["participant_id"].tolist(), **numbers})
    thickness, curvature = (np.array(each["surf_obj"], float) for each in maps)
    with zipfile.ZipFile(folder / _NAMES[3]) as archive:
        member = f"{Path(_NAMES[3]).stem}/sub-001/{{}}-thalamus_thickness.vtk"
        parts = {side: _read_vtk(archive.read(member.format(side))) for side in HEMISPHERES}
    mesh = Geometry(parts, origin=Origin("mm", "thalamus")).polymesh()
    items = {"thickness": thickness, "curvature": curvature, "participants": participants}
    return Bunch(mesh=mesh, **items, description=_DESCRIPTION)


def _sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _download(address: str, path: Path, checksum: str) -> None:
    """Write nothing unless the whole file has come, and is the right one."""
    way_out = f"Nothing of it was kept. Try again, or put the file into {path.parent} yourself."
    try:
        with urlopen(address, timeout=60) as response:
            size = int(response.headers.get("Content-Length", 0)) or None
            with tqdm.wrapattr(response, "read", size, desc=f"Downloading {path.name}") as stream:
                content = b"".join(iter(lambda: stream.read(2**16), b""))
    except (OSError, HTTPException) as error:
        raise OSError(f"Could not download {address} ({error}). {way_out}") from error
    if _sha256(content) != checksum:
        raise OSError(
            f"The download of {address} is incomplete or corrupt: its SHA-256 checksum is not the "
            f"expected one. {way_out}"
        )
    with drafted(path.parent, path.name) as draft:
        (draft / path.name).write_bytes(content)


def _read_vtk(content: bytes) -> Mesh:
    """Read the points and triangles of these files, which are ASCII VTK of version 5.1."""
    words = content.decode().split()
    points, polygons, corners = map(words.index, ("POINTS", "POLYGONS", "CONNECTIVITY"))
    coords = np.array(words[points + 3 :][: 3 * int(words[points + 1])], np.float32)
    faces = np.array(words[corners + 2 :][: int(words[polygons + 2])], int)
    return Mesh.checked(coords.reshape(-1, 3), faces.reshape(-1, 3))
