import base64
import html
import io
import os
import re
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from nilearn.reporting import HTMLReport

from nilearn_smfpca import SMFPCA, associate_scores, bootstrap_components, region_table
from nilearn_smfpca.inputs.geometry import Geometry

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
    assert len(sources) == 6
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
    assert "drawn 6" in page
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


def test_the_report_reads_as_a_study(rest, brain):
    X = brain.X + np.outer(
        np.cos(np.arange(24)), brain.geometry.joined.coords[:, 2] * brain.cortex / 9
    )
    table = pd.DataFrame(
        {"map": list(X), "site": ["a", "b"] * 12, "<i>": brain.y, "family": np.arange(24) // 2}
    )
    table = table.rename(lambda row: f"<b>{row}")
    table.at["<b>4", "map"] = 0 * X[4]
    table.attrs["left_out"] = ["<u>"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = SMFPCA("auto", mesh=brain.mesh, adjust="site", outliers="exclude").fit(
            table, groups="family"
        )
        bootstrap = bootstrap_components(model, table, n_resamples=20)
    page = model.generate_report(
        bootstrap=replace(bootstrap, stability=0 * bootstrap.stability),
        associations=associate_scores(model, table, "<i>", groups="family"),
        regions=region_table(model, rest.atlas, labels={1: "<s>"}),
        methods="<em>",
    ).get_standalone()
    assert not re.search("<(b|i|u|s|em)>", page)
    text, position = html.unescape(re.sub("<[^>]*>", " ", page)), 0
    parts = (
        "Summary|23 subjects were analysed|1 outlier|Bootstrap stability|<i>|95% CI|"
        "Number of components|Stability|caution|PC1|<s>|<b>4|blank|<u>|Smoothing|Methods|"
        "<em>|mesh|excluded|effects of site|halves|kept together|20 bootstrap|Regions|"
        "5,000 permutations|scikit-learn"
    )
    for part in parts.split("|"):
        position = text.index(part, position)
