"""What all figures need: matplotlib, and a valid choice of components."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from numbers import Integral
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from nilearn_smfpca._checks import check_positive, rounded
from nilearn_smfpca._typing import PathLike
from nilearn_smfpca.fitting.fit import Fit

if TYPE_CHECKING:
    from matplotlib.colors import Colormap
    from matplotlib.figure import Figure
else:  # matplotlib is optional
    Colormap = Figure = Any

ColoursLike: TypeAlias = "str | Colormap | None"
ComponentsLike: TypeAlias = int | str | Sequence[int | str] | None
_DPI = 150
QUICK_PNG = {"compress_level": 1}  # the default takes as long as the drawing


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
    count = fit.count
    given = range(count) if components is None else np.atleast_1d(np.array(components, object))
    indices = [fit.names.index(each) if each in fit.names else each for each in given]
    if not indices or not all(isinstance(i, Integral) and 0 <= int(i) < count for i in indices):
        raise ValueError(
            f"Components are chosen by index, 0 to {count - 1}, or by name, PC1 to PC{count}; got "
            f"{components!r}."
        )
    return indices


def width_text(fit: Fit, index: int, prefix: str = "") -> str:
    """Write a component's kernel width, with the mesh's unit if that is known."""
    if fit.is_flat[index]:
        return "flat"
    return f"{prefix}{rounded(fit.components.fwhm[index])} {fit.geometry.origin.unit or ''}".strip()


def literal(value: object, width: int = 100) -> str:
    """Wrap a user's text, and keep matplotlib from reading it as a formula."""
    return textwrap.fill(str(value), width).replace("$", r"\$")


def subplots(
    count: int, size: tuple[float, float], title: str | None, most_columns: int = 3
) -> tuple[Figure, list[Any]]:
    """Make a figure of plain charts, in rows."""
    n_columns = min(count, most_columns)
    n_rows = -(-count // n_columns)
    figure = pyplot().figure(figsize=(size[0] * n_columns, size[1] * n_rows), layout="constrained")
    panels = [figure.add_subplot(n_rows, n_columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
    if title:
        figure.suptitle(literal(title, 45 * n_columns))
    return figure, panels


def finish(figure: Figure, output_file: PathLike | None, dpi: float | None) -> Figure:
    """Save the figure if asked, in the format of its ending. As in nilearn, pyplot then lets go."""
    if dpi is not None:
        check_positive(dpi, "dpi")
        figure.set_dpi(dpi)
    if output_file is not None:
        preferred = pyplot().rcParams["savefig.dpi"]
        dpi = dpi or (_DPI if preferred == "figure" else preferred)
        options = {"pil_kwargs": QUICK_PNG} if str(output_file).endswith(".png") else {}
        figure.savefig(output_file, dpi=dpi, **options)
        pyplot().close(figure)
    return figure
