"""Sphinx's settings. `bash .ci/docs` builds the manual."""

import logging
import sys
import tempfile
from typing import Any

from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

import spacetime

# PETSc would take Sphinx's arguments for its own, and Firedrake turns on everyone's INFO messages.
del sys.argv[1:]
logging.getLogger("traitlets").setLevel(logging.WARNING)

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


sockets = tempfile.TemporaryDirectory()


def kernel_without_ports(client: NotebookClient) -> AsyncKernelManager:
    """By default a kernel listens on TCP ports, and MyST-NB has no setting for that."""
    address = f"{sockets.name}/kernel"
    client.km = AsyncKernelManager(kernel_name="python3", transport="ipc", ip=address)
    return client.km


NotebookClient.create_kernel_manager = kernel_without_ports


def read_indexes_last(app: Any, env: Any, names: list[str]) -> None:
    """The gallery's index offers the notebooks, which exist only once they have run."""
    names.sort(key=lambda name: name.endswith("index"))


def setup(app: Any) -> None:
    app.connect("env-before-read-docs", read_indexes_last)
