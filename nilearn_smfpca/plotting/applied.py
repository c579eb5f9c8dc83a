"""The short report of a model applied to another cohort."""

import pandas as pd
from nilearn.reporting import HTMLReport

from nilearn_smfpca._checks import counted, joined
from nilearn_smfpca.analysis.new_cohort import Scores
from nilearn_smfpca.fitting.record import Fit
from nilearn_smfpca.plotting.effects import Tests
from nilearn_smfpca.plotting.methods import CITATION, describe_tests, software
from nilearn_smfpca.plotting.page import render


def applied_report(
    fit: Fit,
    scores: Scores,
    effects: pd.DataFrame | None,
    table: pd.DataFrame,
    cautions: list[str],
    methods: str | None,
) -> HTMLReport:
    """Set this cohort beside the one that the model was fitted on."""
    values = scores.subjects.iloc[:, : fit.n_components_]
    flagged, before = scores.subjects.query("flagged"), fit.explained_variance_ratio_
    opening = (
        f"{scores.usable.sum()} maps were scored with {counted(fit.n_components_, 'component')} "
        "of Smooth Manifold Functional PCA (Lila et al., 2016) that had been fitted on "
        f"{fit.included.sum()}."
    )
    verb = "were" if len(flagged) > 1 else "was"
    sentences = [f"{opening} {len(flagged) or 'None'} of them {verb} flagged."]
    if scores.ratios is not None:
        sentences.append(
            f"The components explain {scores.ratios.sum():.1%} of the variance here, and "
            f"{before.sum():.1%} in the training cohort."
        )
    shifts = (values.mean() / fit.score_sd).round(2) + 0.0  # which turns -0 into 0
    components = [
        {
            "Component": name,
            "Variance here": "" if scores.ratios is None else f"{scores.ratios[index]:.1%}",
            "In training": f"{before[index]:.1%}",
            "Mean score, in training SDs": f"{shifts.iloc[index]:+.2f}",
        }
        for index, name in enumerate(fit.names)
    ]
    done = [methods or "", opening]
    if fit.adjustment is not None:
        removed = joined(fit.adjustment.coding.levels)
        done.append(f"The effects of {removed} were removed as the model had learnt them.")
    if fit.adapted:
        done.append(
            f"Those of {joined(fit.adapted)} were estimated from that level's own subjects."
        )
    tests = None
    if effects is not None:
        tests = Tests(effects, fit.names, values.to_numpy(), table)
        sentences.append(tests.sentence([]))
        done.append(describe_tests(effects))
    return render(
        "applied.html",
        "SM-FPCA applied to another cohort",
        sentences=sentences,
        cautions=cautions,
        effects=tests and tests.section(),
        components=components,
        flagged=[{"Subject": name, "Reason": why} for name, why in flagged.reason.items()],
        methods=" ".join([*done, software()]).strip(),
        citation=CITATION,
    )
