import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import SurfaceMasker
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import KFold, PredefinedSplit, RepeatedKFold

from nilearn_smfpca import SMFPCA, PointSamples, load_model, save_model, save_surface_image
from nilearn_smfpca.decomposition import fit_of
from tests.dense import flat
from tests.inputs.test_images import MASKS

STORED = Path(__file__).parents[1] / "data" / "format1"


def own_points(brain):
    coords = brain.geometry.joined.coords
    return [
        PointSamples(1.01 * coords[i % 3 :: 3], row[i % 3 :: 3]) for i, row in enumerate(brain.X)
    ]


def with_spike(brain):
    return brain.X + np.outer(
        np.cos(np.arange(24)), 20 * (np.arange(324) == np.argmax(brain.cortex))
    )


def settings(brain):
    return SurfaceMasker(brain.mask_img, smoothing_fwhm=5, standardize="zscore_sample")


FITS = {
    **{kind: lambda b, mask=mask: ({"mask": mask(b)}, b.imgs) for kind, mask in MASKS.items()},
    "settings": lambda b: ({"mask": FrozenEstimator(settings(b).fit())}, b.imgs),
    "no mask yet": lambda b: (
        {"mask": SurfaceMasker(), "cv": RepeatedKFold(n_splits=2, n_repeats=2, random_state=0)},
        b.imgs,
    ),
    "table": lambda b: (
        {"mesh": b.mesh, "cv": PredefinedSplit(np.arange(24) % 2)},
        pd.DataFrame(b.X).add_prefix("v"),
    ),
    "holes": lambda b: (
        {"mesh": b.mesh, "deflation": "project", "selection": "gcv"},
        np.where(np.eye(24, 324), np.nan, b.X),
    ),
    "locations": lambda b: (
        {"mesh": b.mesh, "locations": b.geometry.joined.coords[::2] * 1.01, "fwhm": [5, 6]},
        b.X[:, ::2],
    ),
    "points": lambda b: ({"mesh": b.mesh, "cv": list(KFold(2).split(b.X))}, own_points(b)),
    "adaptive": lambda b: ({"mesh": b.mesh, "penalty": "adaptive", "fwhm": 5}, with_spike(b)),
    "cohort": lambda b: (
        {"adjust": ["site", "age"], "missing_values": 0},
        pd.DataFrame({"map": b.imgs, "site": list("abc") * 8, "age": b.y}).rename("{:03}".format),
    ),
    "lone mesh": lambda b: (
        {"mesh": tuple(b.mesh.parts["left"]), "n_components": 0.5},
        b.X[:, :162],
    ),
}


@pytest.mark.parametrize("kind", FITS)
def test_a_loaded_model_is_the_same_model(brain, tmp_path, kind):
    options, X = FITS[kind](brain)
    model = SMFPCA(**{"n_components": 2, **options}).fit(X)
    save_model(model, tmp_path / "model")
    loaded = load_model(str(tmp_path / "model"))
    assert_array_equal(loaded.transform(X), model.transform(X))
    assert_allclose(loaded.reconstruct(X), model.reconstruct(X), atol=1e-12)
    assert loaded.score(X) == model.score(X)
    pd.testing.assert_frame_equal(loaded.subjects_, model.subjects_)
    assert vars(loaded).keys() == vars(model).keys()
    assert_equal(*({k: v for k, v in vars(m).items() if k.endswith("_")} for m in (loaded, model)))
    for name in ("components_img_", "mask_img_", "local_fwhm_img_"):
        assert_array_equal(flat(getattr(loaded, name)), flat(getattr(model, name)))
    assert loaded.mean_img_.mesh.is_sided == model.mean_img_.mesh.is_sided
    assert_allclose(clone(loaded).fit_transform(X), model.scores_, atol=1e-9)


@pytest.mark.parametrize("kind", ["settings", "locations", "adaptive"])
def test_format_1_still_opens(kind):
    model = load_model(STORED / kind)
    with np.load(STORED / "expected.npz") as stored:
        X, scores, widths = (stored[f"{kind}_{name}"] for name in ("X", "scores", "widths"))
    X = fit_of(model).geometry.image(X) if kind == "settings" else X
    assert_allclose(model.transform(X), scores, atol=1e-9)
    assert_allclose(flat(model.local_fwhm_img_), widths)


def test_format_2_still_opens():
    model = load_model(STORED.with_name("format2") / "cohort")
    with np.load(STORED.with_name("format2") / "expected.npz") as stored:
        X = pd.DataFrame({"map": list(stored["X"]), "site": list("aba")})
        assert_allclose(model.transform(X), stored["scores"], atol=1e-9)
        assert_allclose(model.reconstruct(X), stored["reconstruct"], atol=1e-6)
        assert_allclose(model.impute(X), stored["impute"], atol=1e-6)
    assert model.subjects_.query("excluded").reason.to_dict() == {"003": "blank"}
    assert model.reproducibility_[2] > 0.9


def test_format_3_still_opens():
    model = load_model(STORED.with_name("format3") / "sites")
    with np.load(STORED.with_name("format3") / "expected.npz") as stored:
        X = pd.DataFrame({"map": list(stored["X"]), "site": list("abc")})
        assert_allclose(model.transform(X), stored["scores"], atol=1e-9)
        assert_allclose(model.reconstruct(X), stored["reconstruct"], atol=1e-6)
    assert model.shrinkage_.mirror == 0.9
    assert "Related subjects were kept together" in model.generate_report().get_standalone()


def test_format_4_still_opens():
    model = load_model(STORED.with_name("format4") / "rotated")
    with np.load(STORED.with_name("format4") / "expected.npz") as stored:
        X = pd.DataFrame({"map": list(stored["X"]), "site": stored["site"]})
        assert_allclose(model.transform(X), stored["scores"], atol=1e-9)
        assert_allclose(model.reconstruct(X), stored["reconstruct"], atol=1e-6)
        assert_allclose(model.rotation_, stored["rotation"])
        assert_allclose(model.subjects_.global_mean, stored["global_mean"])
    assert "rotated by varimax" in model.generate_report().get_standalone()


def test_format_1_says_what_it_cannot_answer_also_when_saved_again(tmp_path):
    save_model(load_model(STORED / "adaptive"), tmp_path)
    for folder in (STORED / "adaptive", tmp_path):
        with pytest.raises(AttributeError, match="saved in format 1.*Fit it again"):
            _ = load_model(folder).subjects_
        with pytest.raises(ValueError, match="saved in format 1.*Fit it again"):
            load_model(folder).impute(load_model(folder).mean_[None])


def test_no_covariate_of_a_subject_is_stored(brain, tmp_path):
    options, X = FITS["cohort"](brain)
    save_model(SMFPCA(2, **options).fit(X), tmp_path)
    assert '"023"' in (text := (tmp_path / "model.json").read_text())
    assert str(X.age.iloc[3])[:8] not in text
    with np.load(tmp_path / "arrays.npz") as arrays:
        per_subject = [each for each in arrays.values() if 24 in each.shape]
    assert sorted(each.shape for each in per_subject) == [(24,), (24,), (24,), (24, 2)]


def test_a_saved_model_needs_no_other_file(brain, tmp_path):
    (mask,) = save_surface_image(brain.mask_img, tmp_path / "mask.dscalar.nii")
    save_model(SMFPCA(mask=mask).fit(brain.imgs), tmp_path / "model")
    mask.unlink()
    assert load_model(tmp_path / "model").fit(brain.imgs).components_.shape[1] == brain.cortex.sum()


@pytest.fixture
def model(small):
    return SMFPCA(mesh=small.mesh, alpha=1).fit(small.X)


def test_a_parameter_that_needs_pickle_is_reported(small, tmp_path):
    class Custom(KFold):
        pass

    model = SMFPCA(2, mesh=small.mesh, cv=Custom(10)).fit(small.X)
    with pytest.warns(UserWarning, match="Custom cannot be stored.*cv will be the default"):
        save_model(model, tmp_path)
    assert load_model(tmp_path).cv == 5
    assert "by 10-fold cross-validation" in str(load_model(tmp_path).generate_report())


def test_nothing_is_overwritten_unasked(model, tmp_path):
    save_model(model, tmp_path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_model(model, tmp_path)
    save_model(model.set_params(verbose=3), tmp_path, overwrite=True)
    assert load_model(tmp_path).verbose == 3
    (tmp_path / "notes.txt").touch()
    with pytest.raises(FileExistsError, match="notes.txt"):
        save_model(model, tmp_path, overwrite=True)


@pytest.mark.parametrize("step", ["write_text", "replace"])
def test_a_failure_leaves_the_old_folder_whole(model, tmp_path, monkeypatch, step):
    save_model(model, tmp_path / "model")
    before, real = sorted(tmp_path.rglob("*")), getattr(Path, step)

    def fail_on_the_draft(path, *args, **kwargs):
        if ".new" in str(path):
            raise OSError("disk full")
        return real(path, *args, **kwargs)

    monkeypatch.setattr(Path, step, fail_on_the_draft)
    with pytest.raises(OSError, match="disk full"):
        save_model(model.set_params(verbose=3), tmp_path / "model", overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before
    assert load_model(tmp_path / "model").verbose == 0


def test_what_cannot_be_loaded_says_why(model, tmp_path):
    with pytest.raises(FileNotFoundError, match="not a saved model"):
        load_model(tmp_path)
    save_model(model, tmp_path)
    (tmp_path / "arrays.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match="arrays.npz is missing, truncated or damaged"):
        load_model(tmp_path)
    path = tmp_path / "model.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 5}))
    with pytest.raises(ValueError, match="version 5, which is newer.*Upgrade"):
        load_model(tmp_path)
