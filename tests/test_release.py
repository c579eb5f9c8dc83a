"""Programs written against a release keep working, and keep their results."""

import importlib
import inspect
import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import nilearn_smfpca
from nilearn_smfpca import SMFPCA, PointSamples, RSFCMapper, Run, bootstrap_components, datasets

DATA = Path(__file__).parent / "data"
SIGNATURES = {
    (release, name): parameters
    for release in ("0.1.0", "0.3.0", "0.4.0")
    for name, parameters in json.loads(
        (DATA / f"release_{release}" / "signatures.json").read_text()
    ).items()
}


def described(function):
    """List each parameter's name, kind and default; a property has none."""
    if not callable(function):
        return None
    parameters = inspect.signature(function).parameters.values()
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def results():
    data, found = datasets.make_brainstem(n_samples=20), {}
    X, coords = data.X, data.mesh.parts["left"].coordinates
    holed = np.where(np.arange(X.size).reshape(X.shape) % 7 == 0, np.nan, X)
    own = [PointSamples(coords[i % 3 :: 3], row[i % 3 :: 3]) for i, row in enumerate(X)]
    for name, samples, options in [
        ("default", X, {}),
        ("gcv", X, {"selection": "gcv", "deflation": "project"}),
        ("holes", holed, {"fwhm": 8}),
        ("points", own, {"fwhm": 12}),
    ]:
        model = SMFPCA(2, mesh=data.mesh, **options).fit(samples)
        for attribute in ("components_", "mean_", "fwhm_", "explained_variance_ratio_"):
            found[f"{name} {attribute}"] = getattr(model, attribute)
        found[f"{name} transform"] = model.transform(samples[:3])
        found[f"{name} score"] = model.score(samples)
    model = SMFPCA(2, mesh=data.mesh, fwhm=8).fit(X)
    found["bootstrap"] = bootstrap_components(model, X, n_resamples=10).standard_error
    series = datasets.make_brainstem(n_samples=120).X
    mapper = RSFCMapper(7, radius=9, mesh=data.mesh, high_pass=0.01, t_r=2, output="array")
    found["seed map"] = mapper.fit_transform([Run(series.T, series[:, -2:] ** 2)])
    return found


@pytest.mark.parametrize(("release", "name"), SIGNATURES)
def test_signatures_only_grow(release, name):
    target = nilearn_smfpca
    for part in name.split("."):
        target = getattr(target, part)
    released, current = SIGNATURES[release, name], described(target)
    if released is None:
        return
    by_name = {each[0]: each for each in current}
    for position, (parameter, kind, default) in enumerate(released):
        now = by_name.pop(parameter)
        assert now[1] == kind
        assert default in (None, now[2])
        assert kind != "POSITIONAL_OR_KEYWORD" or current[position] is now
    assert all(default or kind.startswith("VAR") for _, kind, default in by_name.values())


def test_the_results_of_0_1_0_stay():
    with np.load(DATA / "release_0.1.0" / "results.npz") as stored:
        for name, values in results().items():
            assert_allclose(values, stored[name], rtol=1e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("module", "name"), [("decomposition", "SMFPCA"), ("connectivity", "RSFCMapper")]
)
def test_the_estimators_import_from_their_modules(module, name):
    found = getattr(importlib.import_module(f"nilearn_smfpca.{module}"), name)
    assert found is getattr(nilearn_smfpca, name)
