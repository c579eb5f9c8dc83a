"""Turn a template, its tables and its figures into one self-contained page."""

from __future__ import annotations

import base64
import io
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
from nilearn.reporting import HTMLReport

from nilearn_smfpca.plotting.common import QUICK_PNG, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{{ title }}</title>
<meta name="viewport" content="width=device-width, initial-scale=1"></head>
<body>{{ body | default("") | safe }}</body></html>"""


class _Report(HTMLReport):
    def save_as_html(self, file_name: str | Path) -> None:
        """Write the page itself, which nilearn would wrap in a frame of fixed size."""
        Path(file_name).write_text(self.get_standalone(), encoding="utf-8")


def render(template: str, title: str, **contents: object) -> HTMLReport:
    """Fill a template. Jinja escapes every text in it."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("nilearn_smfpca.plotting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    body = templates.get_template(template).render(title=title, **contents)
    return _Report(templates.from_string(_PAGE), body, {"title": title}).resize(1100, 900)


def embedded(figure: Figure | None) -> str:
    """Close a figure, and return it as the text of a PNG file."""
    if figure is None:
        return ""
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100, metadata={"Software": None}, pil_kwargs=QUICK_PNG)
    pyplot().close(figure)
    return base64.b64encode(image.getvalue()).decode()
