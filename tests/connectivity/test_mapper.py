import pickle

import numpy as np
import pandas as pd
import pytest
from nilearn import signal
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils import Bunch

from nilearn_smfpca import RSFCMapper, Run, save_surface_image
from nilearn_smfpca.connectivity import subject as reader
from nilearn_smfpca.fem.shapes import icosphere
from nilearn_smfpca.inputs.geometry import Geometry
from tests.dense import flat

BAND = {"high_pass": 0.009, "low_pass": 0.08, "t_r": 2.0}


def cleaned_with_seed(series, seed, detrend=False, **options):
    cleaned = signal.clean(series, detrend=detrend, standardize=None, extrapolate=False, **options)
    return np.c_[cleaned[:, seed].mean(axis=1), cleaned]


def fisher_z(table):
    """Correlate the other columns with the first."""
    blocks = np.array_split(table[:, 1:], 1 + table.shape[1] // 500, axis=1)
    return np.arctanh(np.concatenate([np.corrcoef(table[:, 0], b.T)[0, 1:] for b in blocks]))


def seed_map(subject, seed, **options):
    return RSFCMapper(seed, output="array", **options).fit_transform([subject])[0]


@pytest.mark.parametrize("options", [{}, {"detrend": True}, BAND, {"high_pass": 0.02, "t_r": 1.0}])
@pytest.mark.parametrize("censored", [[], [0, 1, 30, 31, 50]])
@pytest.mark.parametrize("n_confounds", [0, 3])
def test_equals_nilearn_and_corrcoef(rest, brain, rng, options, censored, n_confounds):
    if censored and options.get("detrend"):
        censored = [0, 1, 79]  # nilearn detrends as if gaps were not there
    confounds = rng.normal(size=(80, n_confounds)) if n_confounds else None
    kept = np.setdiff1d(np.arange(80), censored) if censored else None
    run = Run(rest.imgs[0], confounds, kept)
    before = pickle.dumps(run)
    found = seed_map(run, rest.seed, **options)
    assert pickle.dumps(run) == before
    series, seed = rest.series[0][:, brain.cortex], rest.seed[brain.cortex]
    table = cleaned_with_seed(series, seed, confounds=confounds, sample_mask=kept, **options)
    assert_allclose(found[brain.cortex], fisher_z(table), atol=1e-9)
    assert np.isnan(found[~brain.cortex]).all()


def test_runs_are_standardized_alone_each_with_its_own_tr(rest, brain):
    parts = [(rest.series[0], 2.0), (100 * rest.series[1][:50] + 7, 1.0)]
    runs = [brain.geometry.image(parts[0][0]), Run(brain.geometry.image(parts[1][0]), t_r=1.0)]
    tables = [
        cleaned_with_seed(series[:, brain.cortex], rest.seed[brain.cortex], **BAND | {"t_r": t_r})
        for series, t_r in parts
    ]
    expected = fisher_z(np.vstack([(t - t.mean(axis=0)) / t.std(axis=0, ddof=1) for t in tables]))
    with pytest.warns(UserWarning, match="Subject 0, run 1: About 6 degrees of freedom"):
        assert_allclose(seed_map(runs, rest.seed, **BAND)[brain.cortex], expected, atol=1e-9)


def test_invalid_vertices_are_nan_and_skipped_in_the_seed(rest, brain):
    series, (a, b, c) = rest.series[0], np.flatnonzero(rest.seed)[:3]
    smaller = rest.seed & ~np.isin(np.arange(324), [a, b, c])
    expected = seed_map(rest.imgs[0], smaller, **BAND)
    series[:, a], series[5, b], series[9, c], expected[[a, b, c]] = 1000.1, np.nan, np.inf, np.nan
    with_wall = rest.seed | ~brain.cortex
    assert_allclose(seed_map(brain.geometry.image(series), with_wall, **BAND), expected, atol=1e-9)


def test_self_correlation_is_one_and_its_z_finite(rest):
    vertex = int(np.flatnonzero(rest.seed)[0])
    assert seed_map(rest.imgs[0], vertex, radius=0, fisher_z=False)[vertex] == pytest.approx(1)
    assert 8 < seed_map(rest.imgs[0], vertex, radius=0)[vertex] < 20


def test_ways_to_give_a_seed(rest, brain):
    atlas, right = flat(rest.atlas), np.arange(324) >= 162
    names = [rest.labels.get(value, "") for value in range(43)]
    fetched = Bunch(map_left=atlas[:162], map_right=atlas[162:], labels=names)
    table = pd.DataFrame({"index": list(rest.labels), "name": list(rest.labels.values())})
    for seed, options, expected in [
        (brain.geometry.image(rest.seed), {}, rest.seed),
        (atlas == 3, {"hemi": "left"}, rest.seed),
        (rest.seed[:162], {"hemi": "left"}, rest.seed),
        (3, {"atlas": rest.atlas, "hemi": "both"}, atlas == 3),
        ("G_precuneus", {"atlas": fetched, "hemi": "left"}, rest.seed),
        (
            ["G_frontal", 3],
            {"atlas": atlas, "labels": table, "hemi": "right"},
            np.isin(atlas, [2, 3]) & right,
        ),
        (5, {"radius": 0, "hemi": "right"}, np.arange(324) == 167),
    ]:
        assert_array_equal(flat(RSFCMapper(seed, **options).fit(rest.imgs).seed_img_), expected)


def test_subjects_may_come_from_an_iterator(rest):
    mapper = RSFCMapper(rest.seed, output="array")
    assert_array_equal(mapper.fit_transform(iter(rest.imgs)), mapper.transform(rest.imgs))


def test_a_radius_is_geodesic():
    sphere = icosphere(4)
    seed = flat(RSFCMapper(7, radius=1.5, mesh=(sphere.coords, sphere.faces)).fit().seed_img_)
    arcs = np.arccos(np.clip(sphere.coords @ sphere.coords[7], -1, 1))
    assert seed[arcs < 1.43].all()
    assert not seed[arcs > 1.505].any()


def test_a_mask_limits_the_seed_and_the_map(rest, brain):
    mask = brain.cortex & (np.arange(324) % 3 > 0)
    expected = np.where(mask, seed_map(rest.imgs[0], rest.seed & mask), np.nan)
    assert_allclose(seed_map(rest.imgs[0], rest.seed, mask=mask), expected)


def test_memory_recomputes_only_what_changed(rest, brain, tmp_path, monkeypatch, capsys):
    calls, correlate = [], reader.clean_seeds
    monkeypatch.setattr(reader, "clean_seeds", lambda *args: calls.append(1) or correlate(*args))
    (path,) = save_surface_image(rest.imgs[0], tmp_path / "rest.dscalar.nii")
    mapper = RSFCMapper(
        rest.seed, mesh=brain.mesh, memory=tmp_path / "cache", output="array", verbose=1
    )
    first = mapper.fit_transform([path, rest.imgs[1]])
    assert_array_equal(mapper.fit_transform([rest.imgs[1], path]), first[::-1])
    assert len(calls) == 2
    save_surface_image(rest.imgs[1], path, overwrite=True)
    assert_allclose(mapper.transform([path])[0], first[1], atol=1e-6)
    assert "subject 2 of 2" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("seed", "options", "message"),
    [
        ("precuneus", {"hemi": "left"}, "no region named 'precuneus'. Did you mean 'G_precuneus'"),
        ("G_precuneus", {}, "on both hemispheres.*hemi="),
        ("G_precuneus", {"labels": None}, "no region names"),
        (7, {}, "seed is empty"),
        ("wall", {"hemi": "left"}, "Subject 0: None of the seed's.*medial wall"),
        (np.zeros(324, bool), {"atlas": None}, "seed is empty"),
        ("G_precuneus", {"atlas": None}, "give atlas="),
        (3, {"atlas": None}, "give radius="),
        (999, {"atlas": None, "radius": 3}, "from 0 to 323"),
        (np.arange(324), {"atlas": None}, "not a mask"),
        (3, {"hemi": "left", "low_pass": 0.1}, "Subject 0: Filtering needs the repetition time"),
        (3, {"hemi": "left", "low_pass": 0.25, "t_r": 2}, "Subject 0: .*Nyquist"),
        (3, {"low_pass": 0.01, "high_pass": 0.1}, "swapped"),
    ],
)
def test_bad_parameters(rest, seed, options, message):
    with pytest.raises(ValueError, match=message):
        RSFCMapper(seed, **{"atlas": rest.atlas, "labels": rest.labels, **options}).fit_transform(
            rest.imgs
        )


def test_bad_subjects_are_named(rest, brain, rng):
    img = rest.imgs[0]
    for subject, message in [
        (Run(img, np.ones((79, 2))), "Subject 1: The confounds have 79 rows but the run has 80"),
        (
            [img, Run(img, rng.normal(size=(80, 79)))],
            "Subject 1, run 1: Too few frames.*79 confounds",
        ),
        (brain.geometry.image(rest.series[0][:20]), "Subject 1: Too few frames for the filter"),
        (Run(img, sample_mask=[0, 80]), "Subject 1: sample_mask must be"),
        (Run(img, sample_mask=np.zeros(80, bool)), "Subject 1: Too few frames"),
        (
            Geometry({"left": icosphere(1)}).image(np.ones((80, 42))),
            "Subject 1: .*different meshes",
        ),
        ([], "Subject 1 has no run"),
    ]:
        with pytest.raises(ValueError, match=message):
            RSFCMapper(rest.seed, **BAND).fit_transform([img, subject])
