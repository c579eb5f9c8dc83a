"""The methods paragraph says what was done, and nothing that was not."""

import html
import re

import pytest

from benchmarks.combinations import MESH, study
from nilearn_smfpca import (
    SMFPCA,
    associate_maps,
    associate_scores,
    bootstrap_components,
    load_model,
    save_model,
    score_reliability,
)
from nilearn_smfpca.reporting import page

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
# Each feature has the features of its cohort, the model's options, and the words that it adds.
FEATURES = {
    "none": ((), {}, ""),
    "adjust": (["adjust"], {}, "effects of site were regressed out"),
    "scale": (["adjust_scale"], {}, "common variance"),
    "global": (["adjust_global"], {}, "area-weighted mean"),
    "rotation": (["rotation"], {}, "varimax"),
    "exclusion": (["exclusion"], {}, "2 were flagged and excluded"),
    "holes": (["missing regions"], {}, "missing values were first filled"),
    "visits": (["visits"], {}, "random intercept"),
    "families": (["families"], {}, "clustered by family"),
    "shrinkage": (["shrinkage"], {}, "covariance was"),
    "auto": ((), {"n_components": "auto"}, "replicated between random halves"),
    "folds": ((), {"fwhm": None, "cv": 4}, "4-fold cross-validation"),
    "gcv": ((), {"fwhm": None, "selection": "gcv"}, "generalized cross-validation"),
    "adaptive": ((), {"penalty": "adaptive"}, "allowed to vary over the surface"),
    "project": ((), {"deflation": "project"}, "projecting out"),
    "code": ((), {"missing_values": -9}, "-9 was treated as missing"),
}


@pytest.fixture(autouse=True)
def _without_drawing(monkeypatch):
    monkeypatch.setattr(page._Gallery, "embed", lambda *_: "")


def methods(model, **results):
    text = model.generate_report(**results).get_standalone()
    return html.unescape(re.search(r"<h2>Methods</h2>\s*<p>(.*?)</p>", text, re.DOTALL)[1])


@pytest.mark.parametrize("name", FEATURES)
def test_each_feature_has_its_words_also_in_a_saved_model(name, tmp_path):
    features, more, words = FEATURES[name]
    table, options, _ = study(set(features), 0, n=40)
    model = SMFPCA(**{"n_components": 2, "mesh": MESH, "fwhm": 20} | options | more)
    save_model(model.fit(table, groups="family" if name == "families" else None), tmp_path / "m")
    model = load_model(tmp_path / "m").set_params(rotation="varimax", adjust="age")
    text = methods(model, associations=associate_scores(model, table, "group", n_permutations=19))
    assert words in text
    others = {each for _, _, each in FEATURES.values() if each and each in text} - {words}
    assert others == ({FEATURES["adjust"][2]} if name == "scale" else set())


def test_each_analysis_has_its_words():
    table = study({"visits"}, 0, n=40)[0]
    first, second = table[::2], table[1::2]
    model = SMFPCA(2, mesh=MESH, fwhm=20).fit(first)
    text = methods(
        model,
        bootstrap=bootstrap_components(model, first, n_resamples=12),
        map_associations=associate_maps(
            model, first, "group", adjust="age", fwhm=[0, 25], n_permutations=39
        ),
        reliability=score_reliability(model, first, second),
    )
    for words in (
        "12 bootstrap",
        "on group, adjusting for age",
        "of 0 and 25",
        "39 sign flips",
        "between two visits",
    ):
        assert words in text
    assert "halves" not in text
    halves = score_reliability(model, first, second.set_axis(first.index), whole=first)
    assert "between the halves of each scan" in methods(model, reliability=halves)
