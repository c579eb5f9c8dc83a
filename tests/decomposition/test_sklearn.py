import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from nilearn.image import iter_img
from nilearn.maskers import SurfaceMasker
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    LeaveOneOut,
    ShuffleSplit,
    StratifiedKFold,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.utils import check_array
from sklearn.utils.estimator_checks import parametrize_with_checks

from nilearn_smfpca import SMFPCA, RSFCMapper, Run, alpha_grid, datasets


class OnAStrip(SMFPCA):
    """Supplies a strip of triangles with as many vertices as X has columns."""

    def fit(self, X, y=None, groups=None):
        n = check_array(X, ensure_all_finite=False, estimator=self).shape[1]
        index = np.arange(max(n, 3))
        self.mesh = np.c_[index, index % 2], np.c_[index[:-2], index[1:-1], index[2:]]
        self.mask = None if n > 2 else index < n
        try:
            return super().fit(X, y, groups)
        finally:
            self.mesh = self.mask = None


def expected_failures(estimator):
    if estimator.n_components == 1:
        return {}
    return {"check_transformer_n_iter": "n_iter_ has one entry per component, as in CCA and PLS"}


@parametrize_with_checks(
    [OnAStrip(1), OnAStrip(2, alpha=0.01)], expected_failed_checks=expected_failures
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_from_time_series(rest):
    mapper = RSFCMapper("G_precuneus", atlas=rest.atlas, labels=rest.labels, hemi="left", n_jobs=2)
    model = make_pipeline(mapper, SMFPCA(1, n_jobs=2), Ridge())
    search = GridSearchCV(model, {"smfpca__fwhm": [4, 8]}, cv=3, n_jobs=2).fit(rest.imgs, rest.y)
    assert search.best_score_ > 0.8
    restored = pickle.loads(pickle.dumps(search))
    assert_allclose(restored.predict(rest.imgs[0]), search.predict(rest.imgs)[:1])
    classifier = make_pipeline(mapper, SMFPCA(1), LogisticRegression())
    assert (
        cross_val_score(classifier, pd.Series(rest.imgs), rest.y > 0, cv=3, n_jobs=2).mean() > 0.8
    )


def test_confounds_reach_the_test_folds(rest, brain, rng):
    noise = rng.normal(size=(12, 80, 1))
    dirty = [
        brain.geometry.image(s + 30 * n * brain.cortex)
        for s, n in zip(rest.series, noise, strict=True)
    ]
    model = make_pipeline(RSFCMapper(rest.seed), SMFPCA(1, fwhm=6), Ridge())
    with_noise, without = (
        cross_val_predict(model, list(map(Run, imgs, noise)), rest.y, cv=3, n_jobs=2)
        for imgs in (dirty, rest.imgs)
    )
    assert_allclose(with_noise, without, atol=1e-8)
    assert np.corrcoef(with_noise, rest.y)[0, 1] > 0.9


def test_a_masker_pipeline_under_grid_search(brain):
    masker = SurfaceMasker(brain.mask_img, standardize=None)
    model = make_pipeline(masker, SMFPCA(mask=masker), Ridge())
    search = GridSearchCV(model, {"smfpca__fwhm": [3, 6]}, cv=3, n_jobs=2).fit(brain.imgs, brain.y)
    assert search.predict(brain.imgs[0]) == pytest.approx(brain.y[:1], abs=2)


@pytest.mark.filterwarnings("ignore:The scores of components")  # the widest candidates
@pytest.mark.parametrize("name", ["alpha", "fwhm"])
def test_an_unsupervised_grid_search_picks_an_interior_value(name):
    data = datasets.make_brainstem()
    grid = alpha_grid(data.mesh, 6) if name == "alpha" else [1, 4, 8, 16, 32, 64]
    assert 0 < GridSearchCV(SMFPCA(mesh=data.mesh), {name: grid}).fit(data.X).best_index_ < 5


def test_one_image_of_all_subjects_is_searched_in_its_list_form(brain):
    search = GridSearchCV(SMFPCA(mesh=brain.mesh), {"fwhm": [3, 6]})
    expected = search.fit(brain.X).best_score_
    maps = list(iter_img(brain.geometry.image(brain.X)))
    assert search.fit(maps).best_score_ == pytest.approx(expected)


def test_alpha_grid_spans_the_stated_widths(small):
    narrow, _, wide = (
        SMFPCA(1, mesh=small.mesh, alpha=a).fit(small.X) for a in alpha_grid(small.mesh, 3)
    )
    assert wide.fwhm_ / narrow.fwhm_ == pytest.approx(np.sqrt(162) / 2)


def curve(model):
    return model.selection_curves_[0].criterion


@pytest.mark.parametrize("cv", [LeaveOneOut(), ShuffleSplit(3, random_state=0), StratifiedKFold(3)])
def test_any_splitter_gives_the_held_out_error(small, cv):
    y, X = np.arange(30) % 2, small.X - small.X.mean(axis=0)
    model = SMFPCA(1, mesh=small.mesh, cv=cv, alphas=[2]).fit(X, y)
    errors = []
    for train, test in cv.split(X, y):
        uncentred = SMFPCA(1, mesh=small.mesh, alpha=2).fit(np.vstack([X[train], -X[train]]))
        errors += [-uncentred.score(X[test])] * len(test)
    assert curve(model)[0] == pytest.approx(np.mean(errors), rel=1e-7)


def test_groups_directly_and_by_routing(small):
    groups, model = np.arange(30) % 10, SMFPCA(1, mesh=small.mesh, cv=3, alphas=[2])
    splits = list(GroupKFold(3).split(small.X, groups=groups))
    expected = curve(clone(model).set_params(cv=splits).fit(small.X))
    assert curve(model.fit(small.X)) != pytest.approx(expected)
    assert_allclose(curve(model.fit(small.X, groups=groups)), expected)
    pipeline = make_pipeline(model.set_params(cv=GroupKFold(3)), Ridge())
    y = small.scores[:, 0]
    assert_allclose(curve(clone(pipeline).fit(small.X, y, smfpca__groups=groups)[0]), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"ridge__alpha": [1]}, cv=GroupKFold(2), n_jobs=2)
        assert_allclose(curve(search.fit(small.X, y, groups=groups).best_estimator_[0]), expected)
    with pytest.raises(ValueError, match="at least 3 groups"):
        model.set_params(cv=3).fit(small.X, groups=groups % 2)


@pytest.mark.parametrize("output", ["images", "array"])
def test_pandas_output(rest, brain, output):
    subjects = pd.DataFrame({"run": rest.imgs}, index=list("abcdefghijkl"))
    model = make_pipeline(RSFCMapper(rest.seed, output=output), SMFPCA(2, mesh=brain.mesh, fwhm=5))
    expected = clone(model).fit_transform(subjects)
    table = clone(model.set_output(transform="pandas")).fit_transform(subjects)
    assert list(table.index) == list(subjects.index)
    assert (
        list(table.columns)
        == list(model.fit(subjects).get_feature_names_out())
        == ["smfpca0", "smfpca1"]
    )
    assert_allclose(table, expected, atol=1e-9)
    assert_allclose(model[1].inverse_transform(table), model[1].inverse_transform(expected))


def test_not_fitted(small):
    model = SMFPCA(mesh=small.mesh)
    for method in (
        model.transform,
        model.score,
        model.inverse_transform,
        model.evaluate,
        RSFCMapper(0).transform,
    ):
        with pytest.raises(NotFittedError):
            method(small.X)
    assert not hasattr(model, "components_img_")


@pytest.mark.parametrize("dtype", [np.float32, ">f4", np.int16])
def test_narrow_types_are_computed_in_double_precision(small, dtype):
    X = (small.X * 5000).astype(dtype)
    narrow, wide = (SMFPCA(mesh=small.mesh).fit(each) for each in (X, X.astype(float)))
    assert_allclose(narrow.components_, wide.components_, atol=1e-10)
