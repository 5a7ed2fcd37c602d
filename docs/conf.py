"""Sphinx settings."""

from statsmodels_gammareg import __version__

project, release = "statsmodels_gammareg", __version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
html_theme = "furo"
html_show_copyright = False
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
myst_heading_anchors = 2
numpydoc_show_class_members = False
