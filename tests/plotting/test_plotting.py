import base64
import html
import io
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from nilearn.reporting import HTMLReport
from numpy.testing import assert_allclose

from nilearn_smfpca import SMFPCA, RSFCMapper, bootstrap_components, plotting
from nilearn_smfpca.fem.mesh import Mesh
from nilearn_smfpca.inputs.geometry import Geometry
from tests import dense


@pytest.fixture
def model(brain):
    return SMFPCA(2).fit(brain.imgs)


def texts(figure):
    return [text.get_text() for text in figure.texts]


def centre_colours(figure):
    """Name the colour at the centre of each surface panel, as it is rendered."""
    figure.canvas.draw()
    pixels, names = np.asarray(figure.canvas.buffer_rgba())[::-1].astype(int), []
    for axes in figure.axes:
        if axes.name == "3d":
            x, y = axes.bbox.get_points().mean(axis=0).astype(int)
            red, _, blue, _ = pixels[y, x]
            names.append("grey" if abs(red - blue) < 5 else "red" if red > blue else "blue")
    return names


@pytest.mark.parametrize("mirror", [1, -1])
def test_left_right_lateral_and_medial_are_what_they_claim(brain, mirror):
    x = brain.geometry.joined.coords[:, 0]
    values = np.select([x < -12, x < 0, x < 12], [1.0, np.nan, np.nan], -1.0)
    geometry = Geometry(
        {s: Mesh(m.coords * [mirror, 1, 1], m.faces) for s, m in brain.geometry.parts.items()}
    )
    figure = plotting.plot_map(geometry.image(values))
    assert texts(figure)[1:] == ["left lateral", "left medial", "right medial", "right lateral"]
    assert centre_colours(figure) == ["red", "grey", "grey", "blue"]


def test_views_of_a_lone_structure_in_another_space_are_named_by_axis(brain):
    left = brain.geometry.parts["left"]
    img = Geometry({"left": Mesh(left.coords + 128, left.faces)}).image(left.coords[:, 0] + 12)
    figure = plotting.plot_map(img)
    assert texts(figure)[1:] == ["left, from -x", "left, from +x"]
    assert centre_colours(figure) == ["blue", "red"]


def test_components(model, tmp_path):
    before = model.mean_img_.mesh.parts["left"].coordinates
    figure = plotting.plot_components(model, output_file=tmp_path / "a.pdf")
    share, width = model.explained_variance_ratio_[1], model.fwhm_[1]
    assert f"Component 2: {share:.1%} of variance, FWHM {width:.3g}" in texts(figure)
    low, high = figure.axes[-1].get_ylim()
    assert low == -high
    assert (tmp_path / "a.pdf").stat().st_size > 1000
    assert centre_colours(plotting.plot_components(model, 0))[1:3] == ["grey", "grey"]
    assert_allclose(model.mean_img_.mesh.parts["left"].coordinates, before)
    with pytest.raises(ValueError, match="0 to 1"):
        plotting.plot_components(model, 2)


def test_a_flat_mesh_is_seen_from_above(rng):
    model = SMFPCA(1, mesh=dense.sheet(8, 6), fwhm=50).fit(rng.normal(size=(9, 48)))
    assert centre_colours(plotting.plot_components(model)) == ["red"]


def test_the_mode_spans_two_standard_deviations(model, brain):
    extremes = model.inverse_transform(np.outer([-2, 2], [model.scores_[:, 0].std(ddof=1), 0]))[
        :, brain.cortex
    ]
    assert_allclose(plotting.plot_mode(model).axes[-1].get_ylim(), [extremes.min(), extremes.max()])


def test_the_bootstrap_threshold_hides_vertices(model, brain):
    result = bootstrap_components(model, brain.imgs, n_resamples=10)
    shown, hidden = (plotting.plot_bootstrap(model, result, 0, threshold=t) for t in (0, 1e9))
    assert set(centre_colours(hidden)) == {"grey"}
    rendered = [
        len(
            np.unique(
                f.axes[0].collections[0].get_facecolor()[:, 0]
                - f.axes[0].collections[0].get_facecolor()[:, 2]
            )
        )
        for f in (shown, hidden)
    ]
    assert rendered[0] > rendered[1] == 1


def test_the_seed_is_outlined_on_its_own_side(rest):
    mapper = RSFCMapper(rest.seed).fit(rest.imgs)
    figure = plotting.plot_seed_map(mapper.transform(rest.imgs)[0], mapper)
    faces = [axes.collections[0].get_facecolor() for axes in figure.axes[:4]]
    assert [bool(np.any(each[:, 1] - each[:, [0, 2]].max(axis=1) > 0.5)) for each in faces] == [
        True,
        True,
        False,
        False,
    ]


def test_charts(model, brain):
    bars = plotting.plot_explained_variance(model).axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], 100 * model.explained_variance_ratio_)
    assert [axes.lines[1].get_xdata()[0] for axes in plotting.plot_selection(model).axes] == list(
        model.fwhm_
    )
    dots = plotting.plot_scores(model, pd.Series(brain.y, name="age")).axes[0].collections[0]
    assert_allclose(dots.get_offsets(), model.scores_)
    assert_allclose(dots.get_array(), brain.y)
    figure = plotting.plot_scores(model, ["a", "b", None] * 8, components=1)
    assert [text.get_text() for text in figure.legends[0].texts] == ["a", "b"]
    with pytest.raises(ValueError, match="smoothing was fixed"):
        plotting.plot_selection(SMFPCA(alpha=1).fit(brain.imgs))


def test_the_interactive_view(model):
    assert "Component 2" in plotting.view_component(model, 1, hemi="right").get_standalone()


HOSTILE = "<script>document.title='ran'</script> & $\\x$ {{ 7 * 7 }}"


@pytest.fixture
def report_path(brain, tmp_path):
    right = Geometry({"right": brain.geometry.parts["right"]})
    with pytest.warns(UserWarning, match="edge"):
        model = SMFPCA(1, alphas=[0, 1e-9, 1e-6]).fit(right.image(brain.X[:, 162:]))
    report = model.generate_report(HOSTILE, covariate=pd.Series([HOSTILE, "b"] * 12, name=HOSTILE))
    assert isinstance(report, HTMLReport)
    assert "data:image/png" in report._repr_html_()
    assert not plt.get_fignums()
    report.save_as_html(tmp_path / "report.html")
    return tmp_path / "report.html"


def test_the_report_is_whole_and_keeps_text_as_text(report_path):
    page = report_path.read_text(encoding="utf-8")
    assert "<script" not in page
    assert HOSTILE in html.unescape(page)
    for text in ("edge of alphas", "Lila", "5-fold cross-validation", "max_iter"):
        assert text in page
    sources = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(sources) == 5
    for source in sources:
        picture = base64.b64decode(source.removeprefix("data:image/png;base64,"))
        assert plt.imread(io.BytesIO(picture)).std() > 0.01


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_the_report_in_a_browser(report_path, tmp_path):
    count = "[...document.images].filter(image => image.naturalWidth).length"
    probe = f"<script>onload = () => document.body.append('drawn ' + {count})</script>"
    report_path.write_text(report_path.read_text(encoding="utf-8") + probe, encoding="utf-8")
    flags = [
        "headless",
        "disable-gpu",
        "disable-quic",
        "no-first-run",
        "disable-background-networking",
        "disable-component-update",
        "disable-sync",
        "dump-dom",
    ]
    flags += [f"user-data-dir={tmp_path / 'profile'}"] + ["no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )
    command = ["chromium", *(f"--{flag}" for flag in flags), report_path.as_uri()]
    page = subprocess.run(command, capture_output=True, check=True, timeout=120).stdout.decode()
    assert "drawn 5" in page
    assert "<title>&lt;script&gt;" in page


def test_without_matplotlib():
    code = """
import sys
sys.modules["matplotlib"] = None
from nilearn_smfpca import SMFPCA, datasets, plotting
data = datasets.make_sphere()
model = SMFPCA(1, mesh=data.mesh).fit(data.X)
for call in (lambda: plotting.plot_components(model), model.generate_report):
    try:
        call()
    except ImportError as error:
        print(error)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.count("pip install matplotlib") == 2
