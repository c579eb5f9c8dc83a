"""Sphinx settings."""

import os
import shutil
from pathlib import Path

from nilearn_smfpca import __version__

# The tutorials on real data run if the files are at hand, from a cache that is filled here.
ORIGINALS = Path(os.environ.get("SMFPCA_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
ORIGINALS /= "sudmex_originals"
if ORIGINALS.exists():
    cache = Path(__file__).parent / "_build" / "data"
    shutil.copytree(
        ORIGINALS, cache / "sudmex_thalamus", dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    os.environ["NILEARN_SHARED_DATA"] = str(cache)

project = "nilearn_smfpca"
author = "The nilearn_smfpca developers"
copyright = "2026, the nilearn_smfpca developers"
release = __version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
html_theme = "furo"
html_title = project

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "filename_pattern": "plot_|real_thalamus_" if ORIGINALS.exists() else "plot_",
    "ignore_pattern": r"demo\.py",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": ("_repr_html_",),
    "download_all_examples": False,
    "abort_on_example_error": True,
}
