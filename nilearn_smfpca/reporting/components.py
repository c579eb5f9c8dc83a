"""The sections on the components: their maps, and how far they replicate."""

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import counted, joined
from nilearn_smfpca.analysis.bootstrap import STABLE
from nilearn_smfpca.analysis.reliability import HALVES, RELIABLE, VISITS
from nilearn_smfpca.core.replication import REPLICATES
from nilearn_smfpca.inputs.subjects import are_people
from nilearn_smfpca.plotting.charts import plot_explained_variance, plot_reproducibility
from nilearn_smfpca.plotting.scores import plot_quality
from nilearn_smfpca.plotting.surfaces import plot_components, plot_map
from nilearn_smfpca.reporting.decomposition import MOST_DRAWN
from nilearn_smfpca.reporting.page import Section
from nilearn_smfpca.reporting.study import Study

_MOST_REGIONS = 6
# For each column, its heading and its format.
_REGION_COLUMNS = {
    "region": ("Region", ""),
    "hemi": ("Hemisphere", ""),
    "share": ("Share of the component", ".1%"),
    "rms": ("Root mean square", ".3g"),
    "mean": ("Mean change per SD", ".3g"),
    "peak": ("Peak change per SD", ".3g"),
    "peak_x": ("x", ".0f"),
    "peak_y": ("y", ".0f"),
    "peak_z": ("z", ".0f"),
    "significant": ("Area significant", ".0%"),
}


def maps_section(study: Study) -> Section:
    """Draw the mean and each component, with its regions."""
    fit, bootstrap, section = study.fit, study.bootstrap, Section("Components")
    mean, label = study.model.mean_img_, study.unit or "Data units"
    section.add_figure("Mean map", plot_map(mean, mask=fit.used, title="Mean", label=label))
    section.parts = [_component(study, index) for index in range(fit.count)]
    if bootstrap is not None:
        units = "families" if bootstrap.has_groups else "subjects"
        if are_people(fit.groups):
            units = "people, with all their visits" if bootstrap.has_groups else "visits"
        section.methods.append(
            f"Sampling error was estimated from {bootstrap.n_resamples} bootstrap resamples of the "
            f"{units}, at the fitted smoothing. Vertices were called significant where a "
            f"{bootstrap.confidence:.0%} band, simultaneous over the component, excluded zero."
        )
    if study.regions is not None:
        atlas = study.regions.attrs.get("atlas")
        regions = f"The regions of the atlas {atlas}" if atlas else "Regions"
        section.methods.append(
            f"{regions} were ranked by each component's root mean square in them."
        )
    return section


def noise_section(study: Study) -> Section:
    """Say whether the scores repeat within a person, and whether they depend on head motion."""
    fit = study.fit
    section = Section("Reliability of the scores", cautions=list(study.noise_cautions()))
    pairs = {study.source: study.reliability, "the first two visits": study.visits}
    compared = {name: table for name, table in pairs.items() if table is not None}
    if study.reliability is None and fit.seed_settings is not None:
        section.text.append(
            "Split-half reliability was not checked. Seed maps need that check, because their "
            "noise has the shape of networks and replicates between groups of subjects."
        )
    if compared:
        section.table = [_reliability(study, compared, index) for index in range(fit.count)]
        section.notes.append(
            "Reliability is the intraclass correlation (with its 95% CI): the share of a score's "
            f"variance that repeats when a person is measured again. The threshold is {RELIABLE}."
        )
        if study.source == HALVES:
            section.notes.append(
                "The halves of a scan share that day's state, so they give an upper bound for the "
                "reliability between visits."
            )
        section.methods.append(
            "The reliability of the scores was their intraclass correlation, ICC(3,1), between "
            f"{' and between '.join(compared)}, with each subject scored by components fitted "
            "without it."
        )
    if not study.quality.empty:
        figure = plot_quality(fit, study.quality, list(range(min(fit.count, MOST_DRAWN))))
        section.add_figure("Scores against scan quality", figure)
    return section if section.text or section.table or section.figures else Section()


def replication_section(study: Study) -> Section:
    """Give each component's variance, reproducibility and stability."""
    fit, found = study.fit, study.fit.components
    section = Section("Number of components", [_verdict(study)])
    table = pd.DataFrame({"Component": fit.names})
    for heading, shares in (("Variance", found.ratios), ("Cumulative", found.ratios.cumsum())):
        table[heading] = [f"{each:.1%}" for each in shares]
    text = "Whether they replicate was not tested, as the number of components was given."
    if found.reproducibility is not None:
        cosines = found.reproducibility[: fit.count]
        if fit.params.rotation:  # only their span was judged
            cosines = np.full(fit.count, cosines[-1])
        table["Reproducibility"] = [f"{each:.2f}" for each in cosines]
        first = "component replicates" if fit.count == 1 else f"{fit.count} components replicate"
        text = f"The first {first} between random halves of the subjects."
        if found.reproducibility.max() < REPLICATES:
            text = "No component replicates between halves of the subjects, so PC1 may be noise."
        section.notes.append(
            "Reproducibility: how well two halves of the subjects agree on the components up to "
            f"{'the last' if fit.params.rotation else 'this one'}. "
            f"1 means identical, and the threshold is {REPLICATES}."
        )
        section.add_figure("Reproducibility", plot_reproducibility(study.model))
    if study.bootstrap is not None:
        table["Stability"] = [f"{each:.2f}" for each in study.bootstrap.stability]
        section.notes.append(
            "Stability: the cosine with its bootstrap refits that a component exceeds in 95% of "
            f"the resamples. The threshold is {STABLE}."
        )
    table[""] = np.where(table.index.isin(study.doubtful), "caution", "")
    section.text, section.table = [text], table.to_dict("records")
    section.add_figure("Explained variance", plot_explained_variance(study.model))
    return section


def _component(study: Study, index: int) -> Section:
    fit, bootstrap, section = study.fit, study.bootstrap, Section(study.fit.names[index])
    if doubts := study.doubts(index):
        section.alert = f"Interpret with caution: {', and '.join(doubts)}."
    if bootstrap is not None:
        low, high = bootstrap.explained_variance_ratio_interval[index]
        share = bootstrap.significant[index].sum() / fit.used.sum()
        section.text.append(
            f"It explains {low:.1%} to {high:.1%} of the variance ({bootstrap.confidence:.0%} "
            f"CI). It differs significantly from 0 at {share:.0%} of the vertices. "
            "The rest is faded."
        )
    figure = plot_components(study.model, index, scale="sd", unit=study.unit, bootstrap=bootstrap)
    section.add_figure(section.title, figure)
    if study.regions is not None:
        columns = {name: each for name, each in _REGION_COLUMNS.items() if name in study.regions}
        own = study.regions[study.regions.component == index]
        for _, row in own.nlargest(_MOST_REGIONS, "rms" if "rms" in own else "share").iterrows():
            section.table.append({head: format(row[n], how) for n, (head, how) in columns.items()})
    return section


def _reliability(study: Study, tables: dict[str, pd.DataFrame], index: int) -> dict[str, str]:
    row = {"Component": study.fit.names[index]}
    for source, table in tables.items():
        own = table.iloc[index]
        row[f"Between {source}"] = f"{own.icc:.2f} ({own.ci_low:.2f} to {own.ci_high:.2f})"
    if study.reliability is not None and study.source != VISITS:
        heading = "Whole scan" if study.source == HALVES else "Mean of both"
        row[heading] = f"{max(study.reliability.icc_of_mean.iloc[index], 0):.2f}"
    return row | {"": "mostly noise" if index in study.noisy else ""}


def _verdict(study: Study) -> str:
    """State what each check measured, and name the components that fail any."""
    fit, cosines = study.fit, study.fit.components.reproducibility
    total = f"{fit.components.ratios.sum():.1%} of the variance"
    sentences = [f"The model has {counted(fit.count, 'component')}, with {total}."]
    if cosines is not None and (r := cosines[fit.count - 1]) >= REPLICATES:
        subject = "It" if fit.count == 1 else "Their span"
        sentences.append(f"{subject} replicates between halves of the cohort (r = {r:.2f}).")
    if study.bootstrap is not None:
        sentences.append(f"Bootstrap stability is {_span(study.bootstrap.stability)}.")
    if study.reliability is not None:
        values = study.reliability[study.judged].clip(0)
        sentences.append(f"Reliability, from {study.source}, is {_span(values)}.")
    if study.visits is not None:
        sentences.append(f"Reliability between visits is {_span(study.visits.icc)}.")
    if len(sentences) == 1 and cosines is None:
        sentences.append("Reproducibility and stability were not checked.")
    if doubtful := joined(fit.names[index] for index in study.doubtful):
        sentences.append(f'Interpret {doubtful} with caution; the reasons are under "Components".')
    return " ".join(sentences)


def _span(values: Any) -> str:
    return " to ".join(dict.fromkeys(f"{each:.2f}" for each in (min(values), max(values))))
