from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nibabel import freesurfer
from numpy.testing import assert_allclose

from nilearn_smfpca import datasets, load_model
from nilearn_smfpca.cli import main
from tests.cli.conftest import read
from tests.writers import write_gifti

MAPS = ["--maps", "{participant_id}.func.gii"]


@pytest.fixture
def cohorts(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    data = datasets.make_sphere(n_samples=90)
    data.X += rng.normal(0, 0.5, data.X.shape)
    coords, faces = data.mesh.parts["left"]
    freesurfer.write_geometry("sphere", coords, faces, create_stamp="created")
    freesurfer.write_geometry("other", coords, faces[::-1], create_stamp="created")
    maps = data.X * np.repeat([1, 1, 2], 30)[:, None] + np.repeat([0, 1, 5], 30)[:, None]
    maps[-1] += 6 * rng.normal(size=maps.shape[1])
    table = pd.DataFrame(
        {"participant_id": [f"s{i}" for i in range(90)], "site": np.repeat(list("abc"), 30)}
    )
    table["age"] = 40 + data.scores[:, 0] + rng.normal(size=90)
    for name, values in zip(table.participant_id, maps, strict=True):
        write_gifti(f"{name}.func.gii", values[None])
    table[:60].to_csv("old.tsv", sep="\t", index=False)
    table[60:].to_csv("new.tsv", sep="\t", index=False)
    flags = "--mesh sphere --adjust-scale site --n-components 2 --n-resamples 5 --out results"
    assert main(["fit", "old.tsv", *MAPS, *flags.split()]) == 0


def test_a_replication_at_a_new_site(cohorts, capsys):
    assert main(["apply", "results/model", "old.tsv", *MAPS, "--out", "same"]) == 0
    assert_allclose(
        read("same/subjects.tsv").iloc[:, 1:3], read("results/subjects.tsv").iloc[:, 1:3], atol=1e-6
    )
    assert read("same/subjects.tsv").flagged.equals(read("results/subjects.tsv").flagged)
    share = f"{load_model('results/model').explained_variance_ratio_.sum():.1%}"
    assert (
        f"{share} of the variance here, and {share} in the" in Path("same/report.html").read_text()
    )

    apply = ["apply", "results/model", "new.tsv", *MAPS, "--out", "new", "--test", "age"]
    assert main(apply) == 2
    assert "with --adapt" in capsys.readouterr().err
    assert main([*apply, "--adapt", "--mesh", "other"]) == 2
    assert "on another mesh" in capsys.readouterr().err
    assert main([*apply, "--adapt"]) == 0
    assert (read("new/associations.tsv").p_corrected < 0.05).tolist() == [True, False]
    reasons = read("new/subjects.tsv").set_index("participant_id").reason.dropna()
    assert list(reasons.index[reasons.str.contains("unlike the training")]) == ["s89"]
    assert "p &lt; 0.0002" in Path("new/report.html").read_text()
    assert main([*apply, "--adapt", "--out", "results", "--overwrite"]) == 2

    assert main([*apply, "--adapt", "--overwrite", "--n-permutations", "49"]) == 0
    for name in ("associations", "map_associations"):
        assert read(f"new/{name}.tsv").p_corrected.min() == pytest.approx(1 / 50)
    assert len(list(Path("new/images").glob("*effect*.func.gii"))) in (2, 4)
    assert main([*apply[:-2], "--adapt", "--overwrite"]) == 0
    assert not [*Path("new").glob("*associations.tsv"), *Path("new").glob("images/*")]


def test_seed_maps_of_other_settings(study, capsys):
    assert (
        main(study)
        == main(["fit", "maps", "--out", "results", "--n-components", "1", "--n-resamples", "5"])
        == 0
    )
    apply = ["apply", "results/model", "other", "--out", "applied"]
    assert main([*study, "--out", "other", "--seed", "2"]) == 0
    assert main(apply) == 2
    assert "seed 2 here and back in the model" in capsys.readouterr().err
    assert main([*study, "--out", "other", "--confounds", "csf", "--overwrite"]) == main(apply) == 0
    assert (
        "confounds csf here and scrubbing in the model" in Path("applied/report.html").read_text()
    )
