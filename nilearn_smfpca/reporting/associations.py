"""The section on the tests, which both reports have."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import component_name, joined
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.analysis.associations import SIGNIFICANT
from nilearn_smfpca.formats.tables import columns_of
from nilearn_smfpca.inputs.covariates import factors_of
from nilearn_smfpca.inputs.subjects import people_of
from nilearn_smfpca.plotting.common import Figure, literal, subplots
from nilearn_smfpca.plotting.scores import draw_against, is_continuous
from nilearn_smfpca.reporting.page import Section

_MOST_PANELS, _MOST_INTERVALS = 12, 40


def tests_section(
    effects: pd.DataFrame, doubtful: list[int], scores: FloatArray, table: pd.DataFrame | None
) -> Section:
    """Describe a table of ``associate_scores``. ``scores`` has a row for each row of ``table``."""
    effects = effects.assign(component_name=effects.component.map(component_name))
    found, count = effects[effects.p_corrected < SIGNIFICANT], effects.attrs.get("n_permutations")
    section = Section("What the scores relate to", methods=[_methods(effects)])
    section.cautions = list(effects.attrs.get("cautions", ()))
    section.text.append(
        "An effect is in standard deviations (SD) of the score: per SD of a number, or between two "
        "levels. The corrected p allows for all the tests in this table; the intervals do not."
    )
    sentences = []
    for row in found.itertuples():
        name = row.component_name + (" (doubtful)" if row.component in doubtful else "")
        size = f"{_effect(row)} {_unit(row)}; " if _effect(row) else ""
        p = p_text(row.p_corrected, count, "p = ")
        sentences.append(f"{name} relates to {row.variable} ({size}corrected {p}).")
    if idle := joined(
        each for each in effects.variable.unique() if each not in set(found.variable)
    ):
        sentences.append(f"No relation of a component to {idle} was detected.")
    section.summary.append(" ".join(sentences))
    section.table = [
        {
            "Component": row.component_name,
            "Variable": row.variable,
            "Effect": _effect(row),
            "Unit": _unit(row),
            "95% interval": _interval(row),
            "p alone": p_text(row.p_permuted, count),
            "Corrected p": p_text(row.p_corrected, count),
            "Maps used": row.n,
            "Lacking a value": row.n_missing,
        }
        for row in effects.itertuples()
    ]
    if len(sized := effects.dropna(subset="standardized")):
        section.add_figure("Standardised effects with their intervals", _intervals(sized))
    if table is not None and len(found):
        figure = _scatter(found, count, scores, table)
        section.add_figure("Scores against the variables that they relate to", figure)
        section.notes.append(
            "The lines in the plots are not adjusted for other variables. Grey lines join the "
            "visits of one person, if there are several."
        )
    return section


def p_text(p: float, n_permutations: int | None, prefix: str = "") -> str:
    """Write a p value, or the bound that the number of permutations sets."""
    if n_permutations and p < 1 / n_permutations:
        p, prefix = 1 / n_permutations, "p < "
    return prefix + np.format_float_positional(p, 2, fractional=False, trim="-")


def _intervals(effects: pd.DataFrame) -> Figure:
    shown = effects.nsmallest(_MOST_INTERVALS, "p_corrected").sort_values(["variable", "component"])
    figure, (axes,) = subplots(1, (6.0, 0.8 + 0.24 * len(shown)), None)
    places = -np.arange(len(shown))
    colours = np.where(shown.p_corrected < SIGNIFICANT, "C0", "0.6")
    axes.axvline(0, color="0.3", linewidth=0.8)
    axes.hlines(places, shown.standardized_low, shown.standardized_high, colours)
    axes.scatter(shown.standardized, places, c=colours, s=20)
    labels = [f"{literal(r.variable)}, {r.component_name}" for r in shown.itertuples()]
    axes.set_yticks(places, labels)
    axes.set(xlabel="Effect in SD (blue: significant)", ylim=(0.4 - len(shown), 0.6))
    return figure


def _scatter(
    found: pd.DataFrame, count: int | None, scores: FloatArray, table: pd.DataFrame
) -> Figure:
    shown, people = found.nsmallest(_MOST_PANELS, "p_corrected").sort_index(), people_of(table)
    figure, panels = subplots(len(shown), (3.3, 2.9), None)
    for axes, row in zip(panels, shown.itertuples(), strict=True):
        columns = columns_of(table, factors_of(row.variable, table), "tested")
        x, classes = _axis_and_classes([own for _, own in columns.items()], people)
        draw_against(axes, x, scores[:, row.component], classes, people)
        axes.set(xlabel=literal(x.name, 35), ylabel=row.component_name)
        axes.set_title(f"corrected {p_text(row.p_corrected, count, 'p = ')}", size=9)
    return figure


def _axis_and_classes(factors: list[pd.Series], people: Any) -> tuple[pd.Series, pd.Series | None]:
    """Of an interaction, put a number on the axis, or else what changes within a person."""
    if len(factors) == 1:
        return factors[0], None

    def suitability(column: pd.Series) -> tuple[bool, bool]:
        changes = people is not None and column.groupby(people).nunique().max() > 1
        return is_continuous(column), bool(changes)

    classes, x = sorted(factors, key=suitability)
    if is_continuous(classes):
        halves = {True: "above median", False: "up to median"}
        classes = (classes > classes.median()).map(halves).where(classes.notna())
    return x, classes


def _effect(row: Any) -> str:
    return "" if np.isnan(row.standardized) else f"{row.standardized:+.2f}"


def _interval(row: Any) -> str:
    return f"{row.standardized_low:.2f} to {row.standardized_high:.2f}" if _effect(row) else ""


def _unit(row: Any) -> str:
    contrast = row.contrast.replace("per unit", "per SD")
    if not _effect(row):
        return str(contrast)
    return f"SD {contrast}" if contrast.startswith("per") else f"SD for {contrast}"


def design_methods(outcome: str, effects: pd.DataFrame) -> str:
    """Describe the regressions by what the test noted on its table, if that is still there."""
    others, names = effects.attrs.get("adjust"), effects.variable.unique()
    text = f"{outcome} were regressed on {joined(names)}"
    if len(names) > 1 and not set(names) <= set(others or ()):
        text += ", each in a separate regression"
    if others:
        text += f", adjusting for {joined(others)}"
    if effects.attrs.get("has_gains"):
        text += ", with the slopes of all other terms free to vary with the scale of each level"
    if effects.attrs.get("has_visits"):
        text += (
            ". Repeated visits were modelled by a random intercept for each person, estimated by "
            "restricted maximum likelihood"
        )
    return f"{text}."


def _methods(effects: pd.DataFrame) -> str:
    text, count = design_methods("Scores", effects), effects.attrs.get("n_permutations")
    draws = f"{count:,} permutations" if count else "permutations"
    if groups := effects.attrs.get("groups"):
        variance, null = f"CR2, clustered by {groups}", "the signs of whole clusters' residuals"
    else:
        variance, null = "HC2", "the residuals or of their signs, whichever was more conservative"
    return (
        f"{text} Tests and intervals used bias-reduced sandwich errors ({variance}) with "
        "Satterthwaite's degrees of freedom. P values were corrected over components and variables "
        f"by the smallest p in {draws} of {null}."
    )
