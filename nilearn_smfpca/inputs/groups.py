"""Subjects that are not independent: families, and the visits of one person."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from nilearn_smfpca._typing import IntArray
from nilearn_smfpca.formats.tables import ID_COLUMN, plain
from nilearn_smfpca.inputs.cohort_table import per_subject
from nilearn_smfpca.inputs.ids import people_of

LEAST_GROUPS = 5  # fewer cannot be resampled, and are more likely sites than families


@dataclass(frozen=True)
class Groups:
    """Each subject's group, as a number (-1 for none), and the column that they came from."""

    numbers: IntArray
    name: str

    @classmethod
    def of(cls, groups: Any, X: Any, n_subjects: int) -> "Groups | None":
        """Read the ``groups`` argument. Without it, the visits of one person are a group."""
        labels = people_of(X) if groups is None else per_subject(groups, X, "groups")
        if labels is None:
            return None
        if np.shape(labels) != (n_subjects,):
            raise ValueError(
                f"groups must have one label for each of the {n_subjects} samples, got shape "
                f"{np.shape(labels)}."
            )
        name = groups if isinstance(groups, str) else getattr(groups, "name", None) or "groups"
        return cls(pd.factorize(labels, sort=True)[0], ID_COLUMN if groups is None else str(name))

    @property
    def are_people(self) -> bool:
        """Whether the members of a group are visits of one person."""
        return plain(self.name) == ID_COLUMN
