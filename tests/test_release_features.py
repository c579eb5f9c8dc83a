"""A fit with each feature gives what release 0.3.0 gave, under the same names."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import SurfaceMasker
from numpy.testing import assert_allclose, assert_array_equal

import nilearn_smfpca as smfpca
from nilearn_smfpca import SMFPCA, PointSamples, datasets
from nilearn_smfpca.fem.shapes import icosphere
from nilearn_smfpca.inputs.geometry import as_geometry
from tests.test_release import DATA

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = DATA / "release_0.3.0"
ATTRIBUTES = ["components_", "mean_", "scores_", "fwhm_", "alpha_", "explained_variance_ratio_"]

REDRAWN = ("p_permuted", "p_corrected")  # the draws follow the scores, and not the order of rows
REFITTED = ("standard_error", "stability", "_interval", "significant", "icc", "reliability ci")
# These come within the given share of 0.3.0's: refits repeat the adjustment, tests fill the holes,
# and the noise of a site's scale does not depend on the order of rows.
CORRECTED = {
    **dict.fromkeys(["adjust", "scale", "locations"], (REFITTED, 0.4)),
    "scale with holes": ((*REFITTED, "associations"), 0.4),
    "missing": (("associations",), 0.05),
    "points": (("",), 0.03),
}


@cache
def features():
    """Return the options and the cohort of each fit. All have 36 simulated subjects."""
    sphere, random = icosphere(2), np.random.RandomState(0)
    mesh = {
        side: (sphere.coords * [10, 14, 12] + [shift, 0, 0], sphere.faces)
        for side, shift in (("left", -12), ("right", 12))
    }
    geometry = as_geometry(mesh)
    x, y, z = (coords := geometry.joined.coords).T
    cortex, site = np.abs(x) > 4, np.arange(36) % 3
    signals = random.normal(size=(36, 2)) * [0.08, 0.05] @ [y, z]
    noise = 0.3 * random.normal(size=(2, 36, 324))
    X, again = (3 + site[:, None] + (signals + noise) * (1 + site[:, None] / 2)) * cortex
    plain = (3 + signals + noise[0]) * cortex
    holes = random.rand(36, 324) < 0.1
    table = pd.DataFrame(
        {
            "site": np.array(list("abc"))[site],
            "age": 40 + signals[:, 0] * 5 + 5 * random.normal(size=36),
            "group": ["x"] * 18 + ["y"] * 18,
            "family": np.arange(36) // 2,
        },
        pd.Index([f"sub-{i:02}" for i in range(36)], name="participant_id"),
    )
    visits = pd.Index([f"sub-{i // 2:02}_ses-{i % 2 + 1}" for i in range(36)], name="visit")
    spoiled = plain * np.where(np.arange(36) == 5, 30, 1)[:, None]
    own = [PointSamples(coords[i % 4 :: 4], row[i % 4 :: 4]) for i, row in enumerate(X)]
    mask, fixed = geometry.image(cortex), {"fwhm": 8}
    masker = SurfaceMasker(mask, smoothing_fwhm=4, standardize="zscore_sample")
    sites = {"adjust": ["age"], "adjust_scale": "site", **fixed}
    fits = {
        "default": ({}, plain),
        "auto": ({"n_components": "auto", **fixed}, plain),
        "fraction": ({"n_components": 0.6, "deflation": "project", "selection": "gcv"}, plain),
        "adaptive": (
            {"penalty": "adaptive", "fwhm": 5},
            plain + np.outer(np.cos(np.arange(36)), 20 * (y == y.max())),
        ),
        "shrinkage": ({"shrinkage": "auto"}, plain),
        "exclude": ({"outliers": "exclude", **fixed}, spoiled),
        "missing": ({"missing_values": -1, **fixed}, np.where(holes, -1, plain)),
        "masked": ({"mask": mask, **fixed}, plain[:, cortex]),
        "masker": ({"mask": masker, **fixed}, plain),
        "adjust": ({"adjust": "site", **fixed}, X),
        "scale": (sites, X),
        "scale with holes": ({"mask": mask, **sites}, np.where(holes | (y > 13), np.nan, X)),
        "locations": ({"locations": coords[::2] * 1.01, **sites}, X[:, ::2]),
        "points": ({"adjust_scale": "site", "fwhm": 12}, own),
        "families": (fixed, plain),
        "visits": (fixed, plain),
    }
    cohorts = {
        name: table.assign(map=list(maps)).set_axis(visits if name == "visits" else table.index)
        for name, (_, maps) in fits.items()
    }
    options = {name: {"n_components": 2, "mesh": mesh, **own} for name, (own, _) in fits.items()}
    return options, cohorts, table.assign(map=list(again)), np.sign(y) + 2


def fitted(name):
    options, cohorts, *_ = features()
    return SMFPCA(**options[name]).fit(
        cohorts[name], groups="family" if name == "families" else None
    )


def results(name, model):
    _, cohorts, again, atlas = features()
    cohort = cohorts[name]
    found = {attribute: getattr(model, attribute) for attribute in ATTRIBUTES}
    found |= {"transform": model.transform(cohort[:3]), "score": model.score(cohort)}
    found["impute"] = model.impute(cohort[:2])
    if name != "masker":  # 0.3.0 left it standardized
        found["reconstruct"] = model.reconstruct(cohort[:2])
    bootstrap = smfpca.bootstrap_components(model, cohort, n_resamples=6)
    for attribute in ("standard_error", "stability", "explained_variance_ratio_interval"):
        found[attribute] = getattr(bootstrap, attribute)
    tables = {
        "subjects": model.subjects_,
        "associations": smfpca.associate_scores(model, cohort, "group", n_permutations=99),
        "regions": smfpca.region_table(model, atlas, bootstrap=bootstrap),
    }
    if name in ("adjust", "scale", "families"):
        tables["reliability"] = smfpca.score_reliability(model, cohort, again)
    if name in ("adjust", "scale", "locations", "points"):
        moved = cohort.assign(site=cohort.site.replace("c", "d"))
        found["adapted"] = smfpca.adapt_model(model, moved).transform(moved)
    for title, table in tables.items():
        for heading, column in table.items():
            is_text = column.dtype.kind == "O"
            found[f"{title} {heading}"] = column.to_numpy(str if is_text else float)
    return found


def check(name, model):
    found = results(name, model)
    with np.load(STORED / "results.npz") as stored:
        expected = {key: stored[key] for key in stored if key.startswith(f"{name}: ")}
    assert len(expected) > 40
    words, share = CORRECTED.get(name, ((), 0))
    for key, values in expected.items():
        now = found[key.partition(": ")[2]]
        if key.endswith("reason"):  # its wording may change
            assert_array_equal(now == "", values == "")
        elif values.dtype.kind == "U":
            assert_array_equal(now, values, err_msg=key)
        elif key.endswith(REDRAWN):
            assert_allclose(now, values, atol=0.2, err_msg=key)
        elif any(word in key for word in words):
            assert_allclose(now, values, atol=share * np.nanmax(np.abs(values)), err_msg=key)
        elif any(word in key for word in REFITTED):  # refits are well within their sampling error
            assert_allclose(now, values, atol=0.03 * np.nanmax(np.abs(values)), err_msg=key)
        else:
            assert_allclose(
                now, values, 1e-5, 1e-7 * np.abs(np.nan_to_num(values)).max(), True, key
            )


@pytest.mark.parametrize("name", features()[0])
def test_results_and_their_columns_stay(name):
    check(name, fitted(name))


@pytest.mark.parametrize("name", ["masker", "exclude", "locations", "points", "visits"])
def test_its_saved_models_give_them_too(name):
    check(name, smfpca.load_model(STORED / name))


def test_the_simulations_stay():
    with np.load(STORED / "results.npz") as stored:
        assert_allclose(datasets.make_sphere(n_samples=2).X, stored["sphere"], atol=1e-9)
