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


def scores_section(
    effects: pd.DataFrame,
    doubtful: list[int],
    scores: FloatArray,
    table: pd.DataFrame | None,
    discovery: pd.DataFrame | None = None,
) -> Section:
    """Describe a table of ``associate_scores``. ``scores`` has a row for each row of ``table``."""
    count = effects.attrs.get("n_permutations")
    section = Section("Associations of the scores", methods=[_methods(effects)])
    section.cautions = list(effects.attrs.get("cautions", ()))
    section.text.append(
        "The standardized β is the change of the score, in standard deviations, for one standard "
        "deviation of a numeric variable or between two levels. Report the corrected p, which "
        "allows for all the tests in this table. The confidence intervals are not corrected."
    )
    effects = effects.assign(component_name=effects.component.map(component_name))
    found, sentences = effects[effects.p_corrected < SIGNIFICANT], []
    before = {} if discovery is None else {_key(row): row for row in discovery.itertuples()}
    for row in effects.itertuples():
        name = row.component_name + (
            " (interpret with caution)" if row.component in doubtful else ""
        )
        cells = {"Component": row.component_name, "Variable": row.variable}
        cells |= {"Contrast": row.contrast.replace("per unit", "per SD")}
        cells |= {"Standardized β": _effect(row), "95% CI": _interval(row)}
        cells |= {"Uncorrected permutation p": p_text(row.p_permuted, count)}
        cells |= {
            "Corrected p": p_text(row.p_corrected, count),
            "n": row.n,
            "Missing": row.n_missing,
        }
        first = before.get(_key(row))
        if before:
            cells["Discovery β"] = (
                f"{_effect(first)} ({_interval(first)})" if first and _effect(first) else ""
            )
            cells["Discovery corrected p"] = p_text(first.p_corrected, None) if first else ""
        section.table.append(cells)
        if first and first.p_corrected < SIGNIFICANT:
            sentences.append(
                f"{name} related to {row.variable} in the discovery cohort ({_result(first, None)})"
                f". In this cohort the result is {_result(row, count)}."
            )
        elif row.p_corrected < SIGNIFICANT:
            sentences.append(f"{name} relates to {row.variable} ({_result(row, count)}).")
    if idle := " or ".join(n for n in effects.variable.unique() if n not in set(found.variable)):
        sentences.append(f"No relation of a component to {idle} was detected.")
    section.summary.append(" ".join(sentences))
    if len(sized := effects.dropna(subset="standardized")):
        section.add_figure("Standardized effects", _intervals(sized))
    if table is not None and len(found):
        for name, own in found.groupby("variable", sort=False):
            section.add_figure(f"Scores against {name}", _scatter(own, count, scores, table))
        section.notes.append("The lines in the plots are not adjusted for other variables.")
        if people_of(table) is not None:
            section.notes.append("Grey lines join the visits of one person.")
    return section


def _key(row: Any) -> tuple[int, str, str]:
    return row.component, row.variable.casefold(), row.contrast


def _result(row: Any, count: int | None) -> str:
    contrast = "" if row.contrast == "per unit" else f" for {row.contrast}"
    size = f"standardized β = {_effect(row)}{contrast}; " if _effect(row) else ""
    return f"{size}corrected {p_text(row.p_corrected, count, 'p = ')}"


def p_text(p: float, n_permutations: int | None, prefix: str = "") -> str:
    """Write a p value, or the bound that the number of permutations sets."""
    if n_permutations and p < 1 / n_permutations:
        p, prefix = 1 / n_permutations, "p < "
    return prefix + np.format_float_positional(
        p, 3 if 0.0495 <= p < 0.05 else 2, fractional=False, trim="-"
    )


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
    axes.set(xlabel="Standardized β with 95% CI (blue: significant)", ylim=(0.4 - len(shown), 0.6))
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
