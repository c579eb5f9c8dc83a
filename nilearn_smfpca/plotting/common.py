"""What all figures need: matplotlib, and a valid choice of components."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from nilearn_smfpca.decomposition.record import Fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Components: TypeAlias = int | Sequence[int] | None


def pyplot() -> ModuleType:
    """Import pyplot, or say how to get it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots and reports need matplotlib. Install it with 'pip install matplotlib', or "
            "install nilearn_smfpca with its 'plot' extra."
        ) from error
    return pyplot


def chosen(fit: Fit, components: Any = None) -> list[int]:
    """Return the indices of some components; by default all."""
    count = fit.n_components_
    indices = list(range(count)) if components is None else np.atleast_1d(components).tolist()
    if not indices or not all(isinstance(i, Integral) and 0 <= int(i) < count for i in indices):
        raise ValueError(f"Components are chosen by index, 0 to {count - 1}; got {components!r}.")
    return indices


def finish(figure: Figure, output_file: Any) -> Figure:
    """Save the figure if asked. As in nilearn, pyplot then lets go of it."""
    if output_file is not None:
        figure.savefig(output_file, dpi=150)
        pyplot().close(figure)
    return figure
