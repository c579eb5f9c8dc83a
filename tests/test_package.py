"""The layout and the public surface."""

import ast
import re
from pathlib import Path

import pytest

import nilearn_smfpca

ROOT = Path(__file__).parents[1]


def imports(pattern):
    for path in (ROOT / "nilearn_smfpca").glob(pattern):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                yield from (prefix + alias.name for alias in node.names)


@pytest.mark.parametrize(
    ("layer", "below"), [("fem", "fem"), ("core", "fem|core"), ("io", "fem|io")]
)
def test_imports_run_one_way(layer, below):
    ours = [name for name in imports(f"{layer}/*.py") if name.startswith("nilearn_smfpca")]
    assert ours
    assert [
        n for n in ours if not re.match(rf"nilearn_smfpca\.({below}|_typing|_version)\.", n)
    ] == []
    if layer != "io":
        assert [n for n in imports(f"{layer}/*.py") if re.match(r"(nilearn|sklearn)\.", n)] == []


def test_only_public_names_of_dependencies_are_imported():
    assert [n for n in imports("**/*.py") if "._" in n and not n.startswith("nilearn_smfpca")] == []


def test_the_api_page_lists_exactly_the_public_names():
    modules = (nilearn_smfpca, nilearn_smfpca.plotting, nilearn_smfpca.datasets)
    public = {name for module in modules for name in module.__all__} - {
        "__version__",
        "plotting",
        "datasets",
    }
    listed = re.findall(
        r"^   (?:\w+\.)?(\w+)$", (ROOT / "doc" / "api.rst").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(public)
