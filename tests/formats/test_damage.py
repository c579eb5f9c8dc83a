"""A truncated or altered file gives a result or a clear error, in bounded memory."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer

from nilearn_smfpca import load_surface_image
from nilearn_smfpca.formats.matrices import read_matrix
from nilearn_smfpca.inputs.atlases import read_atlas
from nilearn_smfpca.inputs.geometry import as_geometry
from tests import dense
from tests.runtime.test_resources import peak_bytes
from tests.writers import write_annot, write_cifti, write_gifti, write_mgh, write_obj

MESH, VALUES = dense.sheet(5, 6), np.arange(60.0).reshape(2, 30)
LABEL = "#!ascii label\n2\n3 0 0 0 0\n14 0 0 0 0\n"
TABLE = 'index\tname\n0\tnone\n1\t"first, one"\n2\tsecond\n'


def as_map(path):
    return load_surface_image(path, {"left": MESH})


def as_names(path):
    return read_atlas(np.arange(30) % 3, path)


KINDS = {
    "annot": (lambda p: write_annot(p, np.arange(30) % 3, {1: ("a", 1), 5: ("b", 2)}), as_map),
    "label": (lambda p: p.write_text(LABEL), as_map),
    "mgh": (lambda p: write_mgh(p, VALUES), as_map),
    "mgz": (lambda p: write_mgh(p, VALUES), as_map),
    "curv": (lambda p: freesurfer.write_morph_data(p, VALUES[0]), as_map),
    "nii": (lambda p: nib.Nifti1Image(VALUES.T[:, None, None], None).to_filename(p), as_map),
    "dscalar.nii": (lambda p: write_cifti(p, VALUES.reshape(1, 60), np.ones(60, bool)), as_map),
    "gii": (lambda p: write_gifti(p, VALUES), as_map),
    "npy": (lambda p: np.save(p, VALUES), as_map),
    "txt": (lambda p: np.savetxt(p, VALUES.T, "%.2f"), as_map),
    "obj": (lambda p: write_obj(p, *MESH), as_geometry),
    "pial": (lambda p: freesurfer.write_geometry(p, *MESH, create_stamp="x"), as_geometry),
    "confounds.csv": (lambda p: pd.DataFrame(VALUES.T / 8).to_csv(p), read_matrix),
    "names.tsv": (lambda p: p.write_text(TABLE), as_names),
}


def damaged(raw, rng):
    at, kind = rng.integers(len(raw)) // rng.choice([1, 1, 8]), rng.integers(4)
    insert = [b"", rng.bytes(2), b"\x7f\xff\xff\xff", b"999999999"][kind]
    return raw[:at] + insert + (raw[at + min(len(insert), 4) :] if insert else b"")


@pytest.mark.filterwarnings("ignore")  # nibabel comments on odd headers
@pytest.mark.parametrize("kind", KINDS)
def test_damage_is_reported_or_harmless(tmp_path, rng, kind):
    write, read = KINDS[kind]
    write(path := tmp_path / f"a.{kind}")
    read(path)
    raw, messages = path.read_bytes(), []

    def attempt(index):
        (altered := tmp_path / f"{index}.{kind}").write_bytes(damaged(raw, rng))
        try:
            read(altered)
        except ValueError as error:
            messages.append(str(error))

    assert max(peak_bytes(attempt, index) for index in range(120)) < 1e7
    assert len(messages) > 10
    assert [each for each in messages if kind not in each and "labels" not in each] == []


@pytest.mark.parametrize(
    ("field", "message"),
    [(slice(168, 176), "leaves no room"), (slice(12, 14), "not real numbers")],
    ids=["offset of the values", "type of the values"],
)
def test_a_blank_field_in_a_cifti_header_is_named(tmp_path, field, message):
    write_cifti(path := tmp_path / "a.dscalar.nii", np.full((1, 60), 2.0), np.ones(60, bool))
    raw = bytearray(path.read_bytes())
    raw[field] = bytes(len(raw[field]))
    path.write_bytes(raw)
    with pytest.raises(ValueError, match=message):
        as_map(path)
