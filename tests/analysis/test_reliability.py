import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, PointSamples, score_reliability
from tests import dense

MESH = dense.sheet(14, 12)
PATTERN = np.sin(MESH[0][:, 0] / np.ptp(MESH[0][:, 0]) * 5)


def halves(rng, n, between=0.0, within=0.0):
    scores = between * rng.normal(size=(n, 1)) + within * rng.normal(size=(2, n, 1))
    return 3 + scores * PATTERN + rng.normal(size=(2, n, len(PATTERN)))


def table(X, session="", **columns):
    ids = pd.Index([f"sub-{i:02}{session}" for i in range(len(X))], name="participant_id")
    return pd.DataFrame({"map": list(X), **columns}, ids)


def fitted(X, **options):
    return SMFPCA(1, mesh=MESH, alpha=1e-3, outliers="ignore", **options).fit(X)


def test_other_subjects_get_the_textbook_value(rng):
    model, (one, other) = fitted(halves(rng, 30, 1)[0]), halves(rng, 30, 1, 1)
    scores = np.c_[model.transform(one), model.transform(other + 1)]
    between = 2 * scores.mean(axis=1).var(ddof=1)
    error = np.var(scores[:, 0] - scores[:, 1], ddof=1) / 2
    found = score_reliability(model, one, other + 1).iloc[0]
    assert_allclose(found.icc, (between - error) / (between + error))
    assert_allclose([found.icc_of_mean, found.n], [1 - error / between, 30])
    assert found.ci_low < found.icc < found.ci_high


@pytest.mark.parametrize("case", ["array", "shuffled table", "sites", "holes", "visits", "twins"])
def test_components_do_not_get_credit_for_their_own_noise(rng, case):
    found, plain = [], []
    for _ in range(16):
        one, other = both = halves(rng, 40)
        whole = both.mean(axis=0) + 0.05 * rng.normal(size=one.shape)
        if case == "holes":
            both[rng.random(both.shape) < 0.05] = np.nan
        if case == "array" or case == "holes":
            model = fitted(whole)
        elif case == "visits":
            one, other = table(one, "_ses-1"), table(other, "_ses-2")
            model = fitted(pd.concat([one, other]))
        else:
            site = np.arange(40) % 4
            shift = 5 * (case == "sites") * site[:, None] * PATTERN
            columns = {"site": site.astype(str), "family": np.arange(40) // 2}
            one, other, whole = (table(each + shift, **columns) for each in (one, other, whole))
            model = SMFPCA(1, mesh=MESH, alpha=1e-3, outliers="ignore")
            model.set_params(adjust="site" if case == "sites" else None)
            model.fit(whole, groups="family" if case == "twins" else None)
        plain.append(np.corrcoef(model.transform(one).T, model.transform(other).T)[0, 1])
        if case == "shuffled table":
            one, other = one[::-1], other.sample(frac=1, random_state=0)
        found.append(score_reliability(model, one, other).icc[0])
    assert abs(np.mean(found)) < 0.2
    assert case == "visits" or np.mean(plain) > 0.4


def test_nor_for_the_width_at_which_noise_agrees(rng):
    found = []
    for _ in range(12):
        both = halves(rng, 24)
        model = SMFPCA(1, mesh=MESH, outliers="ignore").fit(both.mean(axis=0))
        fixed = SMFPCA(1, mesh=MESH, alpha=model.alpha_, outliers="ignore").fit(both.mean(axis=0))
        found.append([score_reliability(each, *both).icc[0] for each in (model, fixed)])
    ours, at_that_width = np.mean(found, axis=0)
    assert ours < min(at_that_width - 0.05, 0.15)


def test_a_known_reliability_is_found_in_the_models_own_subjects(rng):
    both = halves(rng, 400, 2, 1)
    found = score_reliability(fitted(both.mean(axis=0)), *both).iloc[0]
    assert found.ci_low < 0.8 < found.ci_high < found.ci_low + 0.1


def test_points_of_each_subjects_own(rng):
    def sampled(X):
        chosen = [rng.choice(len(PATTERN), 60, replace=False) for _ in X]
        return [PointSamples(MESH[0][own], row[own]) for own, row in zip(chosen, X, strict=True)]

    one, other = map(sampled, halves(rng, 20, 3))
    assert score_reliability(fitted(one), one, other).icc[0] > 0.9


def test_what_cannot_be_paired(rng):
    one, other = halves(rng, 12, 1)
    model = fitted(table(one))
    with pytest.raises(ValueError, match="first has 12 subjects and second 11"):
        score_reliability(model, one, other[1:])
    with pytest.raises(ValueError, match="no ID in common"):
        score_reliability(model, table(one), table(other, "x"))
    with pytest.raises(ValueError, match="4 people or families"):
        score_reliability(model, one[:4], other[:4])
    with pytest.warns(UserWarning, match="measured only once: sub-00"):
        assert score_reliability(model, table(one), table(other)[1:]).n[0] == 11


def test_the_whole_scans_keep_a_noisy_component_from_sharing_in_a_reliable_one(rng):
    """The halves hold more of the noise than the whole scan, and so much that the two tie."""
    noisy = np.sin(MESH[0][:, 1] / np.ptp(MESH[0][:, 1]) * 6)
    noisy -= PATTERN * (noisy @ PATTERN) / (PATTERN @ PATTERN)
    noisy *= np.linalg.norm(PATTERN) / np.linalg.norm(noisy)
    own, shared, apart = np.linalg.qr(np.c_[np.ones(40), rng.normal(size=(40, 3))])[0].T[
        1:, :, None
    ]
    base = 10 * own * PATTERN + 0.01 * rng.normal(size=(40, len(PATTERN)))
    one, other = (table(base + 10 * (shared + sign * apart) * noisy) for sign in (1, -1))
    whole = table(base + 3 * shared * noisy)
    model = SMFPCA(2, mesh=MESH, alpha=1e-6, outliers="ignore").fit(whole)
    found = score_reliability(model, one, other, whole=whole[::-1])
    assert_allclose(found.icc, [1, 0], atol=0.05)
    assert score_reliability(model, one, other).icc[0] < 0.9
    with pytest.raises(ValueError, match="whole lacks sub-00"):
        score_reliability(model, one, other, whole=whole[1:])
    with pytest.raises(ValueError, match="40 subjects and whole 39"):
        score_reliability(model, one, other, whole=list(whole["map"][1:]))


def test_the_report_trusts_no_reliability_whose_interval_reaches_zero(rng):
    both = halves(rng, 20, 1, 0.3)
    model = fitted(both.mean(axis=0))
    found = score_reliability(model, *both)
    assert "with caution" not in str(model.generate_report(reliability=found))
    assert "reliability includes 0" in str(
        model.generate_report(reliability=found.assign(ci_low=-0.1))
    )
