"""Properties of the cleaning, over seeded masks, filters, trends and confounds."""

import json

import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import Bunch

from benchmarks.plain_cleaning import plain_seed_map, scrubbed
from nilearn_smfpca import RSFCMapper, Run, load_surface_image
from nilearn_smfpca.connectivity import subject
from tests import dense
from tests.runtime.test_resources import peak_bytes
from tests.writers import write_cifti, write_gifti

MESH, SEED = dense.sheet(5, 6), np.arange(30) < 4
BAND = {"high_pass": 0.009, "low_pass": 0.08}
FILTERS = [{}, BAND, {"high_pass": 0.01}, {"low_pass": 0.1}]


def correlations(series, confounds=None, kept=None, **cleaning):
    mapper = RSFCMapper(SEED, mesh=MESH, fisher_z=False, output="array", **cleaning)
    return mapper.fit_transform([Run(series.T, confounds, kept)])[0]


@pytest.fixture(params=range(24))
def case(request):
    index, rng = request.param, np.random.default_rng(request.param)
    n_frames = rng.integers(300, 500)
    kept = [
        scrubbed(n_frames, rng),
        np.flatnonzero(rng.random(n_frames) < 0.7),
        np.r_[2:100, 130, 160 : n_frames - 2],
    ][index // 8]
    confounds = rng.normal(size=(n_frames, rng.integers(2, 9))).cumsum(axis=0)
    series = 1e4 + rng.normal(size=(n_frames, 30)) + confounds[:, :2] @ rng.normal(size=(2, 30))
    cleaning = {**FILTERS[index % 4], "detrend": index % 8 > 3, "t_r": rng.choice([0.72, 2.0])}
    found = correlations(series, confounds, kept, **cleaning)

    def unchanged_by(series=series, confounds=confounds, kept=kept, atol=1e-8):
        assert_allclose(correlations(series, confounds, kept, **cleaning), found, atol=atol, rtol=0)

    return Bunch(**locals())


def test_equals_plain_scipy(case):
    mean = case.series[:, SEED].mean(axis=1)
    expected = plain_seed_map(case.series, mean, case.confounds, case.kept, **case.cleaning)
    assert_allclose(case.found, expected, atol=1e-9)


def test_what_censored_frames_hold_changes_nothing(case):
    censored = ~np.isin(np.arange(case.n_frames), case.kept)[:, None]
    for junk in (1e9, np.nan, np.inf):
        both = (np.where(censored, junk, each) for each in (case.series, case.confounds))
        case.unchanged_by(*both, atol=0)


def test_censoring_the_ends_equals_cutting_them(case):
    span = slice(case.kept[0], case.kept[-1] + 1)
    case.unchanged_by(case.series[span], case.confounds[span], case.kept - span.start, atol=1e-12)


def test_redundant_confounds_and_units_change_nothing(case):
    a, b, *others = case.confounds.T
    spike = np.arange(case.n_frames) == np.setdiff1d(np.arange(case.n_frames), case.kept)[0]
    case.unchanged_by(confounds=np.c_[a + 3 * b, a, a, 7 + 0 * a, spike, case.confounds])
    case.unchanged_by(confounds=np.column_stack([1e-9 * a, 1e9 * b + 1e12, *others]))
    single = np.c_[case.confounds, a - b + 100].astype(np.float32)
    case.unchanged_by(confounds=single, atol=1e-3)


def test_detrending_removes_any_linear_drift(case):
    ramp = np.linspace(0, 1e4, case.n_frames)[:, None]
    drifting = case.series + ramp * case.rng.normal(size=30)
    if case.cleaning["detrend"]:
        case.unchanged_by(drifting, np.c_[case.confounds + ramp / 100, ramp])
    else:
        found = correlations(drifting, case.confounds, case.kept, **case.cleaning)
        assert np.abs(found - case.found).max() > 0.01


def test_a_series_that_is_all_nuisance_is_nan_and_one_nearly_so_is_exact(rng):
    series, confounds = rng.normal(size=(2, 200, 30))
    expected = correlations(series, confounds)
    series[:, 8], series[:, 9], expected[8] = (
        confounds[:, 0],
        series[:, 9] + 1e7 * confounds[:, 1],
        np.nan,
    )
    assert_allclose(correlations(series, confounds), expected, atol=1e-8)


def test_few_degrees_of_freedom_are_warned_of_also_from_the_cache(rng, tmp_path):
    series, confounds = rng.normal(size=(2, 120, 30))
    for _ in range(2):
        with pytest.warns(UserWarning, match=r"Subject 0: About 0 degrees.*100 kept, 30 confounds"):
            correlations(series, confounds, np.arange(100), t_r=2, memory=tmp_path, **BAND)


def test_maps_cached_by_other_code_are_not_reused(rng, tmp_path, monkeypatch):
    series, real = rng.normal(size=(50, 30)), subject.correlate
    first = correlations(series, memory=tmp_path)
    monkeypatch.setattr(subject, "correlate", lambda *args: real(*args) / 2)
    assert_array_equal(correlations(series, memory=tmp_path), first)
    version = subject.code_version()
    monkeypatch.setattr(subject.Path, "read_bytes", lambda path: b"corrected")
    monkeypatch.setattr(subject, "code_version", subject.code_version.__wrapped__)
    assert subject.code_version() != version
    assert_array_equal(correlations(series, memory=tmp_path), first / 2)


@pytest.mark.parametrize("band", [{}, BAND])
def test_memory_is_linear_in_the_frames(rng, band):
    def peak(n):
        run = rng.normal(size=(n, 30)), rng.normal(size=(n, 6)), scrubbed(n, rng)
        return peak_bytes(lambda: correlations(*run, t_r=2, **band))

    assert peak(6000) < 12 * peak(600)


def test_the_repetition_time_of_sidecars_and_headers(rest, brain, tmp_path):
    mapper = RSFCMapper(rest.seed, mesh=brain.mesh, output="array", low_pass=0.2).fit()
    mapper.set_params(memory=tmp_path / "cache")
    path = tmp_path / "sub-1" / "func" / "sub-1_task-rest_bold.dtseries.nii"
    path.parent.mkdir(parents=True)
    write_cifti(path, rest.series[0], brain.cortex, cifti2.SeriesAxis(0, 1, 80))
    with pytest.warns(UserWarning, match="repetition time of 1 s"):
        mapper.transform([path])
    (tmp_path / "dataset_description.json").write_text("{}")
    for sidecar, t_r in [(tmp_path / "task-rest_bold.json", 1.5), (path.with_suffix(".json"), 2)]:
        sidecar.write_text(json.dumps({"RepetitionTime": t_r}))
        assert_array_equal(mapper.transform([path]), mapper.transform([Run(path, t_r=t_r)]))
        assert load_surface_image(path, brain.mesh).t_r == t_r
    write_cifti(path, rest.series[0], brain.cortex, cifti2.SeriesAxis(0, 0.8, 80))
    with pytest.warns(UserWarning, match="header's repetition time is 0.8 s.*sidecar's is 2 s"):
        mapper.transform([path])


def test_a_table_has_a_row_of_runs_per_subject(rng, tmp_path):
    a, b, c = (write_gifti(tmp_path / f"{i}.gii", rng.normal(size=(40, 30))) for i in range(3))
    mapper = RSFCMapper(SEED, mesh=MESH, output="array").fit()
    table = pd.DataFrame({"run1": [a, c], "run2": [b, None]})
    assert_array_equal(mapper.transform(table), mapper.transform([[a, b], c]))
