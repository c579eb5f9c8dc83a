"""The tests of a study, as sentences, a table and figures."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from nilearn_smfpca._checks import joined
from nilearn_smfpca._typing import FloatArray
from nilearn_smfpca.analysis.associations import factors_of
from nilearn_smfpca.analysis.noise import SIGNIFICANT
from nilearn_smfpca.inputs.covariates import columns_of
from nilearn_smfpca.inputs.ids import people_of
from nilearn_smfpca.plotting.common import literal, subplots
from nilearn_smfpca.plotting.page import embedded
from nilearn_smfpca.plotting.scores import draw_against, is_continuous

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_INTERVALS = 12, 40


@dataclass(frozen=True)
class Tests:
    """A table of ``associate_scores``, with the components' names and, if known, the data."""

    effects: pd.DataFrame
    names: list[str]
    scores: FloatArray  # NaN for subjects that were not tested
    table: pd.DataFrame | None  # a row for each of those

    @property
    def found(self) -> pd.DataFrame:
        """The significant rows."""
        return self.effects[self.effects.p_corrected < SIGNIFICANT]

    def sentence(self, doubtful: list[int]) -> str:
        """Say which components relate to what."""
        if self.found.empty:
            variables = joined(self.effects.variable.unique())
            return f"No component relates to {variables}, once all the tests are allowed for."
        parts = []
        for row in self.found.itertuples():
            name = self.names[row.component] + (" (doubtful)" if row.component in doubtful else "")
            size = f"{_effect(row)} {_unit(row)}; " if _effect(row) else ""
            p = self._p(row.p_corrected, "p = ")
            parts.append(f"{name} relates to {row.variable} ({size}corrected {p}).")
        if idle := [
            each for each in self.effects.variable.unique() if each not in set(self.found.variable)
        ]:
            parts.append(f"No component relates to {joined(idle)}.")
        return " ".join(parts)

    def section(self) -> dict[str, object]:
        """Return what the template shows."""
        rows = [
            {
                "Component": self.names[row.component],
                "Variable": row.variable,
                "Effect": _effect(row),
                "Unit": _unit(row),
                "95% interval": _interval(row),
                "p alone": self._p(row.p_permuted),
                "Corrected p": self._p(row.p_corrected),
                "Maps used": row.n,
                "Lacking a value": row.n_missing,
            }
            for row in self.effects.itertuples()
        ]
        return {
            "rows": rows,
            "intervals": embedded(self._intervals()),
            "scatter": embedded(self._scatter()),
        }

    def _p(self, p: float, prefix: str = "") -> str:
        count = self.effects.attrs.get("n_permutations")
        if count and p < 1 / count:
            return f"p < {np.format_float_positional(1 / count, 2, fractional=False, trim='-')}"
        return prefix + np.format_float_positional(p, 2, fractional=False, trim="-")

    def _intervals(self) -> Figure | None:
        shown = self.effects.dropna(subset="standardized").nsmallest(_MOST_INTERVALS, "p_corrected")
        if shown.empty:
            return None
        shown = shown.sort_values(["variable", "component"])
        figure, (axes,) = subplots(1, (6.0, 0.8 + 0.24 * len(shown)), None)
        places = -np.arange(len(shown))
        colours = np.where(shown.p_corrected < SIGNIFICANT, "C0", "0.6")
        axes.axvline(0, color="0.3", linewidth=0.8)
        axes.hlines(places, shown.standardized_low, shown.standardized_high, colours)
        axes.scatter(shown.standardized, places, c=colours, s=20)
        labels = [f"{literal(r.variable)}, {self.names[r.component]}" for r in shown.itertuples()]
        axes.set_yticks(places, labels)
        axes.set(xlabel="Effect in SD (blue: significant)", ylim=(0.4 - len(shown), 0.6))
        return figure

    def _scatter(self) -> Figure | None:
        shown = self.found.nsmallest(_MOST_PANELS, "p_corrected").sort_index()
        if self.table is None or shown.empty:
            return None
        figure, panels = subplots(len(shown), (3.3, 2.9), None)
        for axes, row in zip(panels, shown.itertuples(), strict=True):
            columns = columns_of(self.table, factors_of(row.variable, self.table), "tested")
            x, classes = self._axis_and_classes([own for _, own in columns.items()])
            draw_against(axes, x, self.scores[:, row.component], classes, people_of(self.table))
            axes.set(xlabel=literal(x.name, 35), ylabel=self.names[row.component])
            axes.set_title(f"corrected {self._p(row.p_corrected, 'p = ')}", size=9)
        return figure

    def _axis_and_classes(self, factors: list[pd.Series]) -> tuple[pd.Series, pd.Series | None]:
        """Of an interaction, put a number on the axis, or else what changes within a person."""
        if len(factors) == 1:
            return factors[0], None
        people = people_of(self.table)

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
