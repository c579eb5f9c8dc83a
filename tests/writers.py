"""Write files with nibabel alone, as other programs would."""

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
