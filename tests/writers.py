"""Write files with nibabel alone, as other programs would."""

import struct

import nibabel as nib
import numpy as np
from nibabel import cifti2, gifti


def write_gifti(path, values, structure=None, one_array=False):
    """``values`` is (n_maps, n_vertices)."""
    arrays = [values] if one_array else list(values)
    meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
    darrays = [gifti.GiftiDataArray(each.astype(np.float32)) for each in arrays]
    gifti.GiftiImage(meta=meta, darrays=darrays).to_filename(path)
    return path


def write_mgh(path, values, dtype=np.float32):
    volume = values.T[:, None, None] if len(values) > 1 else values.T[:, None]
    nib.MGHImage(volume.astype(dtype), np.eye(4)).to_filename(path)
    return path


def write_cifti(path, values, cortex, rows=None, sides=("right", "left"), endianness="<"):
    """Put voxels first and the hemispheres in the given order, without the wall."""
    half = {"left": slice(0, len(cortex) // 2), "right": slice(len(cortex) // 2, None)}
    models = cifti2.BrainModelAxis.from_mask(np.ones((2, 1, 1)), "thalamus_left", np.eye(4))
    columns = [np.full((len(values), 2), 99)]
    for side in sides:
        models += cifti2.BrainModelAxis.from_mask(cortex[half[side]], f"cortex_{side}")
        columns.append(values[:, half[side]][:, cortex[half[side]]])
    rows = rows or cifti2.ScalarAxis([str(index) for index in range(len(values))])
    header = nib.Nifti2Header(endianness=endianness)
    cifti2.Cifti2Image(np.hstack(columns).astype(np.float32), (rows, models), header).to_filename(
        path
    )
    return path


def write_annot(path, colours, table, old=False):
    """``table`` is {index: (name, packed colour)}. The old layout has no indices."""

    def ints(*values):
        return struct.pack(f">{len(values)}i", *values)

    def text(name):
        return ints(len(name) + 1) + name.encode() + b"\0"

    raw = ints(len(colours), *np.c_[np.arange(len(colours)), colours][::-1].ravel(), 1)
    raw += ints(len(table)) + text("lut") if old else ints(-2, 99) + text("lut") + ints(len(table))
    for index, (name, red) in table.items():
        raw += (b"" if old else ints(index)) + text(name) + ints(red, 0, 0, 0)
    path.write_bytes(raw)
    return path


def write_obj(path, coords, faces, colouring=0):
    colours = np.ones(4 * [1, len(faces), len(coords)][colouring], int)
    ends = 3 + 3 * np.arange(len(faces))
    blocks = [[len(coords)], coords, coords, [len(faces), colouring], colours, ends, faces]
    lines = (" ".join(map(str, np.ravel(block))) for block in blocks)
    path.write_text("P 0.3 0.3 0.4 10 1 " + "\n\n".join(lines))
    return path
