"""A section of a report, and the page that a list of them makes."""

from __future__ import annotations

import base64
import io
import re
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any

import jinja2
from nilearn.reporting import HTMLReport

from nilearn_smfpca._checks import joined
from nilearn_smfpca._version import __version__
from nilearn_smfpca.formats.text import write_json
from nilearn_smfpca.plotting.common import QUICK_PNG, Figure, pyplot

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{{ title }}</title>
<meta name="viewport" content="width=device-width, initial-scale=1"></head>
<body>{{ body | default("") | safe }}</body></html>"""
_CITATION = (
    "Lila, E., Aston, J. A. D. and Sangalli, L. M. (2016). Smooth Principal Component Analysis "
    "over two-dimensional manifolds with an application to neuroimaging. The Annals of Applied "
    "Statistics, 10(4), 1854-1879. doi:10.1214/16-AOAS975"
)
FIGURES = "figures.json"  # the title of each file that a report wrote
_PRINT_DPI, _SCREEN_DPI = 300, 100
_FOLDERS = re.compile(r"""(?<![^\s('"\[])(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+""")
_LIBRARIES = ("nilearn", "nibabel", "scikit-learn", "NumPy", "SciPy")


@dataclass
class Section:
    """One step of a study: its body, and its part of the summary, cautions and methods."""

    title: str = ""  # without one it has no body
    summary: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    methods: list[str] = field(default_factory=list)
    alert: str = ""
    text: list[str] = field(default_factory=list)
    table: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    figures: dict[str, Figure] = field(default_factory=dict)  # by their title
    references: list[str] = field(default_factory=list)
    parts: list[Section] = field(default_factory=list)

    def add_figure(self, title: str, figure: Figure) -> None:
        """Keep a figure for the page, out of pyplot's sight."""
        pyplot().close(figure)
        self.figures[title] = figure


class _Report(HTMLReport):
    def save_as_html(self, file_name: str | Path) -> None:
        """Write the page itself, which nilearn would wrap in a frame of fixed size."""
        Path(file_name).write_text(self.get_standalone(), encoding="utf-8")


class _Gallery:
    """Draws each figure once: for the page and, given a folder, as a file for print."""

    def __init__(self, folder: Path | None, writer: Executor) -> None:
        self.folder, self.titles, self.drawn = folder, dict[str, str](), dict[Figure, str]()
        self.writer, self.written = writer, list[Future[None]]()  # while the next is drawn

    def embed(self, title: str, figure: Figure) -> str:
        """Return a PNG file in base64."""
        from PIL import Image  # which comes with matplotlib

        if figure in self.drawn:
            return self.drawn[figure]
        figure.set_dpi(_PRINT_DPI if self.folder else _SCREEN_DPI)
        figure.savefig(pixels := io.BytesIO(), format="rgba", dpi=figure.dpi)
        size = figure.canvas.get_width_height(physical=True)
        image = Image.frombytes("RGBA", size, pixels.getvalue()).convert("RGB")
        if self.folder:
            stem = re.sub(r"\W+", "_", title).strip("_")[:80]
            while f"{stem}.png".lower() in map(str.lower, self.titles):
                stem += "_"
            self.titles[f"{stem}.png"] = title
            path, options = self.folder / f"{stem}.png", {"dpi": (_PRINT_DPI,) * 2, **QUICK_PNG}
            self.written.append(self.writer.submit(image.save, path, **options))
            image = image.reduce(_PRINT_DPI // _SCREEN_DPI)
        image.save(file := io.BytesIO(), "png", **QUICK_PNG)
        return self.drawn.setdefault(figure, base64.b64encode(file.getvalue()).decode())


def _without_folders(value: Any) -> Any:
    """Cut absolute paths down to their file names, since reports are passed on."""
    return _FOLDERS.sub("", value) if type(value) is str else value


def render(
    title: str, sections: list[Section], settings: dict[str, str], lead: str, folder: Path | None
) -> HTMLReport:
    """Lay out sections that are listed in the order of the analysis. Jinja escapes every text.

    The summary and the methods follow that order. The bodies are reversed, so findings come first.
    The figure called ``lead`` also opens the page. Given a folder, the figures are written there.
    """
    loader = jinja2.PackageLoader("nilearn_smfpca.reporting", "")
    templates = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, finalize=_without_folders
    )
    versions = [f"{name} {metadata.version(name)}" for name in _LIBRARIES]
    versions.append(f"Python {python_version()}")
    software = f"The software was nilearn_smfpca {__version__}, with {joined(versions)}."
    # The command's wording of a caution differs from Python's only in its punctuation.
    cautions = {re.sub(r"[\W_]", "", text): text for each in sections for text in each.cautions}
    gallery = _Gallery(folder, ThreadPoolExecutor(1))
    body = templates.get_template("page.html").render(
        title=title,
        summary=[sentence for each in sections for sentence in each.summary],
        cautions=cautions.values(),
        lead=lead,
        sections=[each for each in reversed(sections) if each.title],
        methods=" ".join([*(step for each in sections for step in each.methods if step), software]),
        embed=gallery.embed,
        references=[_CITATION, *(work for each in sections for work in each.references)],
        settings=[{"Parameter": name, "Value": value} for name, value in settings.items()],
    )
    for file in gallery.written:
        file.result()
    if folder:
        write_json(folder / FIGURES, gallery.titles)
    return _Report(templates.from_string(_PAGE), body, {"title": title}).resize(1100, 900)
