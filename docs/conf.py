"""Sphinx's settings. `bash .ci/docs` builds the manual."""

import spacetime

project, release = "spacetime", spacetime.__version__
extensions = ["myst_nb", "sphinx_external_toc", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["conf.py", "_build"]
html_theme, html_title = "furo", f"spacetime {release}"
html_show_copyright = False
myst_heading_anchors = 3

default_role = "code"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar, napoleon_use_rtype = True, False

# The gallery's scripts are run as notebooks, and a failed check fails the build.
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_in_temp = "force", 600, True
nb_execution_raise_on_error = True
nb_merge_streams = True
