"""Sphinx settings."""

import skbipde

project = "skbipde"
release = skbipde.__version__
copyright = "2026, the skbipde developers"
extensions = ["sphinx.ext.autodoc", "numpydoc"]
default_role = "code"
exclude_patterns = ["_build"]
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
numpydoc_show_class_members = False
html_theme_options = {"page_width": "1100px"}
