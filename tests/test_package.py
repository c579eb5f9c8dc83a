"""The layout and the public surface."""

import ast
import graphlib
import re
from pathlib import Path

import nilearn_smfpca

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "nilearn_smfpca"
# What each layer may import, besides itself and the private modules at the top.
LAYERS = {
    "runtime": "",
    "fem": "runtime",
    "core": "runtime fem",
    "formats": "runtime",
    "exceptions": "",
    "inputs": "runtime fem core formats",
    "connectivity": "runtime fem formats inputs",
    "screening": "runtime fem",
    "fitting": "runtime fem core formats inputs screening",
    "decomposition": "runtime fem core inputs fitting",
    "analysis": "runtime fem core formats inputs fitting decomposition",
    "plotting": "fem core formats inputs connectivity fitting decomposition analysis",
    "reporting": "fem core formats inputs screening fitting decomposition analysis plotting",
    "storage": "runtime fem core formats inputs connectivity fitting decomposition",
    "cli": "formats inputs connectivity fitting decomposition analysis plotting reporting storage",
    "datasets": "fem core formats inputs",
}
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def imports(module):
    """List what a module imports as it loads."""
    for node in TREES[module].body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def our_imports(module):
    for name in imports(module):
        if name.startswith("nilearn_smfpca."):
            name = name.removeprefix("nilearn_smfpca.")
            owner = name.rpartition(".")[0]
            candidates = (name, f"{name}.__init__", owner, f"{owner}.__init__".lstrip("."))
            yield next(each for each in candidates if each in TREES)


def layer(module):
    return module.split(".")[0]


def test_imports_run_one_way():
    assert {layer(module) for module in TREES if not module.startswith("_")} == set(LAYERS)
    for module in TREES:
        if not module.startswith("__"):
            allowed = {layer(module), *LAYERS.get(layer(module), "").split()}
            used = {layer(each) for each in our_imports(module)}
            assert used - {"_checks", "_typing", "_version", "exceptions"} <= allowed, module
        if layer(module) in ("runtime", "fem", "core", "formats"):
            estimators = r"(nilearn|sklearn)\.(?!utils\.extmath)"
            assert not [n for n in imports(module) if re.match(estimators, n)], module


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(our_imports(module)) for module in TREES}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(TREES)


def test_the_top_level_is_short():
    assert sum(path.is_file() for path in PACKAGE.iterdir()) <= 9


def test_private_attributes_are_their_own_modules_business():
    for module, tree in TREES.items():
        uses = [
            n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and re.match("_[a-z]", n.attr)
        ]
        own = {node.attr for node in uses if ast.unparse(node.value) == "self"}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        assert {node.attr for node in uses} <= own, module


def test_only_public_names_of_dependencies_are_imported():
    names = {name for module in TREES for name in imports(module)}
    assert [n for n in names if "._" in n and not n.startswith("nilearn_smfpca")] == []


def test_the_api_page_lists_exactly_the_public_names():
    inner = ("plotting", "datasets", "exceptions")
    modules = [nilearn_smfpca, *(getattr(nilearn_smfpca, name) for name in inner)]
    public = {name for module in modules for name in module.__all__} - {"__version__", *inner}
    listed = re.findall(
        r"^   (?:\w+\.)?(\w+)$", (ROOT / "doc" / "api.rst").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(public)
