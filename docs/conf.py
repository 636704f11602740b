"""Sphinx settings. Build with: sphinx-build -W docs docs/_build."""

from sklearn.base import RegressorMixin

import skenrich

project = "skenrich"
release = skenrich.__version__
copyright = "2026, the skenrich developers"

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator,BaseException"}
autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"^(?!.*three_)",  # those start themselves from their own files
    "abort_on_example_error": True,
    "write_computation_times": False,
    "capture_repr": (),
}


def _skip_inherited(app, what, name, obj, skip, options):
    """Leave out scikit-learn's own methods for routing and R², which link into its manual."""
    theirs = name.endswith(("_request", "_metadata_routing")) or obj is RegressorMixin.score
    return True if theirs else None


def setup(app):
    """Connect the hook above."""
    app.connect("autodoc-skip-member", _skip_inherited)
