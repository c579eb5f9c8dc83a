import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import RSFCMapper, Run
from nilearn_smfpca.connectivity import subject
from tests import dense

MESH = dense.sheet(5, 4)


def mapper(**options):
    return RSFCMapper(0, radius=0, mesh=MESH, fisher_z=False, **{"output": "array"} | options).fit()


def correlations(*runs):
    standardized = [(run - run.mean(1)[:, None]) / run.std(1, ddof=1)[:, None] for run in runs]
    return np.corrcoef(np.hstack(standardized))[0]


@pytest.mark.parametrize(
    ("lengths", "cut"), [([81], 40), ([45, 55], 45), ([40, 40, 40], 60), ([30, 90], 60)]
)
def test_halves_are_whole_runs_if_even_and_else_frames(rng, monkeypatch, lengths, cut):
    data, ends = rng.normal(size=(len(MESH[0]), sum(lengths))), np.cumsum(lengths)[:-1]
    reads, read = [], subject.read_maps
    monkeypatch.setattr(subject, "read_maps", lambda img: reads.append(1) or read(img))
    first, second = mapper().transform_halves([list(map(Run, np.split(data, ends, axis=1)))])
    assert_allclose(first[0], correlations(*np.split(data[:, :cut], ends[ends < cut], axis=1)))
    assert_allclose(
        second[0], correlations(*np.split(data[:, cut:], ends[ends > cut] - cut, axis=1))
    )
    assert len(reads) == len(lengths)


@pytest.mark.parametrize("options", [{}, {"high_pass": 0.01, "low_pass": 0.2, "detrend": True}])
def test_a_half_is_cleaned_as_if_the_other_were_censored(rng, options):
    data, confounds = rng.normal(size=(len(MESH[0]), 200)), rng.normal(size=(200, 5))
    data[1], data[2, :110], data[3, 0], data[4, -1] = 0, 5, np.nan, np.inf
    data[5] += 1e6
    kept = np.r_[0:30, 70:200]
    found = mapper(**options).transform_halves([Run(data, confounds, kept, 2.0)])
    for half, frames in zip(found, np.split(kept, 2), strict=True):
        assert_allclose(
            half, mapper(**options).transform([Run(data, confounds, frames, 2.0)]), atol=1e-9
        )
    with pytest.raises(ValueError, match="Subject 0: half of the scan is too short"):
        mapper().transform_halves([Run(data, rng.normal(size=(200, 120)))])


def test_the_table_says_how_much_was_kept(rng):
    data = rng.normal(size=(len(MESH[0]), 60))
    motion = pd.DataFrame({"framewise_displacement": [np.nan, *np.linspace(0, 1, 59)]})
    runs = [[Run(data, motion, np.arange(40), 3.0), Run(data, t_r=2.0)], Run(data)]
    table = mapper(output="table").transform(runs).drop(columns="map")
    assert list(table) == ["n_runs", "frames_kept", "minutes_kept", "mean_fd"]
    assert_allclose(table, [[2, 100, 4, 0.5], [1, 60, np.nan, np.nan]])
    assert "mean_fd" not in mapper(output="table").transform(runs[1:])
