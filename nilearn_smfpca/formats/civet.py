"""Read the MNI .obj surfaces that CIVET writes."""

from pathlib import Path
from typing import IO

import numpy as np

from nilearn_smfpca.formats.contents import FileError, Format, Triangles


def read_obj(path: Path, stream: IO[bytes], head: bytes) -> Triangles:
    """Read the text form: material, points, normals, colours, where polygons end, and corners."""
    if not head.lstrip().startswith(b"P"):
        raise FileError(
            "is not an MNI .obj surface in text form, or is truncated. Convert a binary one with "
            "CIVET's ascii_binary, and a Wavefront one to GIFTI."
        )
    numbers = np.array(stream.read().lstrip()[1:].split(), dtype=float)
    n_points = int(numbers[5])
    coords, rest = numbers[6 : 6 + 3 * n_points].reshape(n_points, 3), numbers[6 + 6 * n_points :]
    n_faces, colouring = int(rest[0]), int(rest[1])
    ends_and_corners = rest[2 + 4 * {0: 1, 1: n_faces, 2: n_points}[colouring] :]
    ends, corners = np.split(ends_and_corners, [n_faces])
    if len(corners) != 3 * n_faces or np.any(np.diff(ends, prepend=0) != 3):
        raise FileError("is truncated, or has polygons that are not triangles.")
    return Triangles(coords, corners.reshape(-1, 3))


OBJ = Format("MNI obj", (".obj",), read_mesh=read_obj)
