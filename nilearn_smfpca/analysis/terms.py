"""The design that tests one variable, or the interaction of two."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import BoolArray, FloatArray
from nilearn_smfpca.formats.cells import find_heading
from nilearn_smfpca.inputs.covariates import Coding


def factors_of(name: str, table: pd.DataFrame) -> list[str]:
    """Split "a:b" in two, unless the table has a column of that very name."""
    if ":" not in name or find_heading(name, table.columns) is not None:
        return [name]
    splits = [[name[:at], name[at + 1 :]] for at, letter in enumerate(name) if letter == ":"]
    known = [pair for pair in splits if all(find_heading(each, table.columns) for each in pair)]
    return (known or splits)[0]


@dataclass(frozen=True)
class Term:
    """What is tested, over the subjects who have a value."""

    name: str
    contrast: str
    rows: BoolArray
    design: FloatArray  # the intercept, what is held fixed, and then the term's own columns
    n_own: int
    step: float  # what the standardized effect is per: an SD of each number, or 1 for labels
    cells: pd.Series  # each subject's level, or pair of levels

    @classmethod
    def of(
        cls, table: pd.DataFrame, name: str, fixed: list[str], warn: Callable[[str], None]
    ) -> "Term":
        """Code a term, with some columns held fixed."""
        factors = factors_of(name, table)
        rows = table[factors].notna().all(axis=1).to_numpy()
        # Among those who have a value, another covariate may well be constant.
        others = [n for n in fixed if n not in factors and table.loc[rows, n].nunique() > 1]
        own = table.loc[rows, list(dict.fromkeys([*others, *factors]))]
        coding = Coding.learn(own, warn)
        blocks, levels = coding.blocks(own), [coding.levels[each] for each in factors]
        columns, contrast = list(blocks.values()), " by ".join(map(_contrast, levels))
        if len(factors) == 2:
            first, second = (blocks[each] for each in factors)
            columns.append((first[:, :, None] * second[:, None]).reshape(len(own), -1))
        design = np.hstack([np.ones((len(own), 1)), *columns])
        scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        if min(np.linalg.matrix_rank(scaled, tol=1e-7), len(own) - 2) < design.shape[1]:
            raise ValueError(
                f"{name!r} cannot be tested: some combination of its levels has no subject, or "
                "too few. Merge some levels."
            )
        numbers = [each for each in factors if coding.levels[each] is None]
        step = float(np.prod([blocks[each].std(ddof=1) for each in numbers]))
        labels = [blocks[each] for each in factors if each not in numbers]
        cells = np.unique(np.hstack([design[:, :1], *labels]), axis=0, return_inverse=True)[1]
        return cls(
            name, contrast, rows, design, columns[-1].shape[1], step, pd.Series(cells.ravel())
        )


def _contrast(levels: list[str] | None) -> str:
    if levels is None:
        return "per unit"
    return f"{levels[1]} vs {levels[0]}" if len(levels) == 2 else f"{len(levels)} levels"
