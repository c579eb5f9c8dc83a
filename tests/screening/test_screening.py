import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

from benchmarks import screening
from benchmarks.real import STRUCTURES, load
from nilearn_smfpca import SMFPCA, PointSamples
from nilearn_smfpca.fem.geodesic import geodesic_distances
from tests.dense import flat


def spoil(kind, row, brain):
    """Return a spoiled copy of one map."""
    patch = brain.cortex & (brain.geometry.joined.coords[:, 2] > 9)
    return {
        "blank": 0 * row,
        "scaled": 10 * row,
        "fill values": np.where(patch, -9999, row),
        "spikes": row + 30 * (np.arange(324) == np.argmax(patch)),
        "patch of zeros": np.where(patch, 0, row),
        "swapped": np.roll(row, 162),
        "medial wall": np.where(brain.cortex, row, 3),
        "copy of subject 0": brain.X[0] * (1 + 1e-7),
    }[kind]


KINDS = "blank,scaled,fill values,spikes,patch of zeros,swapped,medial wall,copy of subject 0"


@pytest.mark.parametrize("kind", KINDS.split(","))
@pytest.mark.parametrize("holes", [False, True])
def test_defects_are_named_do_not_hide_each_other_and_can_be_excluded(brain, rng, kind, holes):
    X, bad = brain.X.copy(), [5, 11]
    X[bad] = [spoil(kind, row, brain) for row in X[bad]]
    if holes:
        X[1:, 30:60] = np.where(rng.random((23, 30)) < 0.1, np.nan, X[1:, 30:60])
        X[bad, 30:60] = X[0, 30:60] if "copy" in kind else X[bad, 30:60]
    model = SMFPCA(2, mesh=brain.mesh, fwhm=5, outliers="exclude")
    with pytest.warns(UserWarning, match=f"(?s)2 of 24.*Subject 5: .*{kind}.*Subject 11") as said:
        scores = model.fit_transform(X)
    assert len(said) == 1
    assert np.flatnonzero(model.subjects_.flagged).tolist() == bad
    assert_allclose(
        model.components_, clone(model).fit(np.delete(X, bad, 0)).components_, atol=1e-8
    )
    assert_array_equal(flat(model.mask_img_), brain.cortex)
    assert_allclose(scores, model.transform(X), atol=1e-6)


def test_the_default_only_warns_and_the_table_describes_everyone(small):
    small.X[7] += 3 * np.exp(-np.sum((small.mesh[0] - small.mesh[0][0]) ** 2, axis=1) / 50)
    X = pd.DataFrame({"map": list(small.X)}, index=[f"s{i}" for i in range(30)])
    with pytest.warns(UserWarning, match="Subject s7: dominates a component"):
        model = SMFPCA(mesh=small.mesh, fwhm=5).fit(X)
    silent = clone(model).set_params(outliers="ignore").fit(small.X)
    assert_array_equal(model.components_, silent.components_)
    table, scores = model.subjects_, model.scores_
    assert table.index[table.flagged].tolist() == ["s7"]
    assert_allclose(table.influence, (scores**2 / (scores**2).sum(axis=0)).max(axis=1))
    errors = small.X - model.inverse_transform(scores)
    assert_allclose(table.residual, np.sqrt(np.mean(errors**2, axis=1)))


def test_a_subject_without_observations_is_named_or_excluded(small):
    small.X[3] = np.nan
    X = pd.DataFrame({"map": list(small.X)}).rename("s{}".format)
    with pytest.raises(ValueError, match="Subject s3 has no observation.*outliers='exclude'"):
        SMFPCA(mesh=small.mesh).fit(X)
    with pytest.warns(UserWarning, match="Subject s3: blank"):
        model = SMFPCA(mesh=small.mesh, outliers="exclude").fit(X)
    with pytest.warns(UserWarning, match="scored 0.*Subject s3"):
        assert not model.transform(X)[3].any()


def test_point_samples(small):
    own = [
        PointSamples(small.mesh[0][i % 3 :: 3], row[i % 3 :: 3]) for i, row in enumerate(small.X)
    ]
    own[4], own[9] = PointSamples(own[4].points, 1000 * own[4].values), own[2]
    model = SMFPCA(1, mesh=small.mesh, fwhm=8, outliers="exclude")
    with pytest.warns(UserWarning, match="(?s)4: wrongly scaled.*9: a copy of subject 2"):
        model.fit(own)
    intact = clone(model).fit([each for i, each in enumerate(own) if i not in (4, 9)])
    assert_allclose(model.components_, intact.components_, atol=1e-8)


@pytest.mark.parametrize("n", [10, 50])
def test_clean_cohorts_are_left_alone(n):
    assert sum(screening.clean_cohort_is_flagged(n, seed) for seed in range(1000, 1040)) <= 1


@pytest.mark.usefixtures("data_dir")
@pytest.mark.parametrize(("structure", "side"), STRUCTURES)
def test_real_cohorts_spoiled_and_with_patients(structure, side, rng):
    n_spoiled, found, false, angle = screening.one_spoiled_cohort(structure, side, 108)
    assert (found, false) == (n_spoiled, 0)
    assert angle < 1e-3
    X, geometry = load(structure, side)
    X[:12] -= np.outer(rng.normal(3, 0.5, 12), geodesic_distances(geometry.joined, 0) < 14)
    X[12:30] *= 0.85
    assert not SMFPCA(mesh=geometry.polymesh(), fwhm=4).fit(X).subjects_.flagged.any()
