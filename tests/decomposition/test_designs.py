"""Terms, site codes, unseen levels, and designs of many levels."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

from nilearn_smfpca import SMFPCA, adapt_model, associate_scores, load_model, save_model
from nilearn_smfpca.exceptions import InputWarning


@pytest.fixture
def cohort(small, rng):
    age, site = rng.uniform(20, 80, 30), np.arange(30) % 3
    X = small.X + np.outer((age - 50) ** 2 / 300 + site, small.X[0])
    return pd.DataFrame(
        {"map": list(X), "age": age, "site": np.array(list("abc"))[site], "y": rng.normal(size=30)}
    )


@pytest.fixture
def model(small):
    return SMFPCA(2, mesh=small.mesh, fwhm=5, outliers="ignore")


@pytest.mark.parametrize(
    ("terms", "formula"),
    [
        (["age:age"], "age + I(age**2)"),
        (["Age", "age:age:age"], "age + I(age**2) + I(age**3)"),
        (["site:age"], "site * age"),
    ],
)
def test_a_term_works_wherever_a_column_does(model, cohort, tmp_path, terms, formula):
    X, design = np.stack(cohort["map"]), smf.ols(f"y ~ {formula}", cohort).exog
    residuals = X - design @ np.linalg.lstsq(design, X, rcond=None)[0]
    plain = model.fit(pd.DataFrame({"map": list(residuals)})).scores_
    save_model(model.set_params(adjust=terms).fit(cohort), tmp_path)
    assert_allclose(load_model(tmp_path).transform(cohort[:4]), plain[:4], atol=1e-6)
    fitted = smf.ols(f"score ~ y + {formula}", cohort.assign(score=plain[:, 0])).fit()
    assert_allclose(associate_scores(model, cohort, "y").statistic[0], fitted.tvalues["y"], 1e-6)
    scores = model.set_params(adjust=None).fit(cohort).scores_
    fitted = smf.ols(f"score ~ y + {formula}", cohort.assign(score=scores[:, 0])).fit()
    assert_allclose(
        associate_scores(model, cohort, "y", adjust=terms).statistic[0], fitted.tvalues["y"]
    )


def test_a_square_is_tested_beyond_the_line(model, cohort):
    fitted = smf.ols(
        "score ~ age + I(age**2)", cohort.assign(score=model.fit(cohort).scores_[:, 0])
    ).fit()
    effects = associate_scores(model, cohort, ["age:age", "y"], adjust=["age:age"])
    assert_allclose(effects.effect[0], fitted.params.iloc[2])


@pytest.mark.filterwarnings("ignore:Too few subjects to learn")
def test_two_site_codes_are_learnt_as_labels_or_refused(model, cohort):
    coded = cohort.assign(site=cohort.site.map({"a": 1, "b": 4, "c": 7}))
    expected = adapt_model(
        model.set_params(adjust=["age", "site"]).fit(cohort.query("site != 'c'")), cohort
    )
    model.fit(coded.query("site != 7"))
    with pytest.raises(ValueError, match="took 'site' for a number.*astype"):
        adapt_model(model, coded)
    with pytest.warns(InputWarning, match="'site' counts as a number.*1 and 4, is extrapolated"):
        model.transform(coded)
    adapted = adapt_model(model, coded.astype({"site": "category"}))
    assert_allclose(adapted.transform(coded), expected.transform(cohort), atol=1e-8)


def test_a_site_of_one_keeps_the_common_scale(model, cohort):
    cohort.loc[0, "site"] = "harbour"
    with pytest.warns(InputWarning, match="single subject .harbour"):
        model.set_params(adjust_scale="site").fit(cohort)
    assert_allclose(model.scores_[0], 0, atol=1e-8)
    newcomer = cohort[:1].assign(map=[cohort["map"][0] + model.components_[0]])
    assert 0.5 < model.transform(newcomer)[0, 0] < 1.1


@pytest.mark.filterwarnings("ignore:The maps of site")
@pytest.mark.parametrize(
    "setting", [{"adjust": ["age", "site"]}, {"adjust": "age", "adjust_scale": "site"}]
)
def test_an_unseen_level_can_be_the_average_one(model, cohort, setting):
    model.set_params(handle_unknown="ignore", **setting)
    assert np.isfinite(
        cross_val_score(model, cohort, groups=cohort.site, cv=LeaveOneGroupOut())
    ).all()
    assert np.isfinite(model.fit(cohort).reconstruct(cohort.assign(site="d"))).all()
    if "adjust_scale" not in setting:
        average = np.mean([model.transform(cohort.assign(site=each)) for each in "abc"], axis=0)
        assert_allclose(model.transform(cohort.assign(site="d")), average, atol=1e-9)
    with pytest.raises(ValueError, match="'site' is missing"):
        model.transform(cohort.assign(site=None))
    with pytest.raises(ValueError, match="handle_unknown='ignore'"):
        model.set_params(handle_unknown="error").fit(cohort).transform(cohort.assign(site="d"))


def test_memory_is_linear_in_the_levels_and_a_huge_design_is_never_built(model, rng):
    X = rng.normal(size=(800, 162))
    X[::50, :3] = np.nan
    cohort = pd.DataFrame({"map": list(X), "clinic": pd.Categorical(np.arange(800) % 200)})
    cohort["town"] = pd.Categorical(rng.permutation(800) % 200)
    tracemalloc.start()
    model.set_params(adjust="clinic").fit(cohort)
    with pytest.raises(ValueError, match="'clinic:town'.*too many for 800 subjects"):
        model.set_params(adjust="clinic:town").fit(cohort)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 800 * 200**2 * 8 / 5


def test_too_many_tested_levels_for_the_memory_are_refused(model, cohort, monkeypatch):
    monkeypatch.setattr("nilearn_smfpca.analysis.terms.available_bytes", lambda: 1000)
    with pytest.raises(ValueError, match="'site' has too many levels"):
        associate_scores(model.fit(cohort), cohort, "site")
