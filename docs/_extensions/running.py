"""Decide which notebooks MyST-NB runs, and tell the reader where output is stored instead.

A notebook's metadata may list, under "prodfn", the "data" that it reads, and whether it is "long".
With the tag `store`, long ones run too, and each notebook's fresh outputs go into its own file.
"""

import hashlib
import logging
import os
from functools import partialmethod
from pathlib import Path

import jupyter_cache
import nbformat
from docutils import nodes
from jupyter_client import AsyncKernelManager
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.config import Config

HERE = Path(__file__).parent
DOCS, ROOT = HERE.parent, HERE.parents[1]


def why_not_run(notebook: Path, runs_long: bool = False) -> str | None:
    """Return the reason to show a notebook's stored output, if there is one."""
    needs = nbformat.read(notebook, as_version=4).metadata.get("prodfn", {})
    folder = os.environ.get("PRODFN_REFERENCE_DATA")
    if any(not (folder and Path(folder, name).exists()) for name in needs.get("data", ())):
        return "its data were not at hand"
    return "it takes minutes" if needs.get("long") and not runs_long else None


def _notebooks() -> list[Path]:
    return sorted(DOCS.glob("[a-z]*/*.ipynb"))


def _prepare_kernels() -> None:
    os.environ["PYTHONSTARTUP"] = str(HERE / "kernel.py")
    logging.getLogger("traitlets").setLevel(logging.WARNING)
    # Newer kernels warn unless their messages are encrypted, for which MyST-NB has no option.
    if hasattr(AsyncKernelManager, "transport_encryption"):
        plain = AsyncKernelManager.__init__
        AsyncKernelManager.__init__ = partialmethod(plain, transport_encryption="auto")


def _configure(app: Sphinx, config: Config) -> None:
    _prepare_kernels()
    if folder := os.environ.get("PRODFN_REFERENCE_DATA"):
        os.environ["PRODFN_REFERENCE_DATA"] = os.path.abspath(folder)
    skipped = [x for x in _notebooks() if why_not_run(x, "store" in app.tags)]
    config.nb_execution_excludepatterns = [x.relative_to(DOCS).as_posix() for x in skipped]
    # A page runs again when the package changes, and not only when its own code does.
    sources = b"".join(path.read_bytes() for path in sorted((ROOT / "src").rglob("*.py")))
    cache = ROOT / ".cache" / "manual" / hashlib.sha256(sources).hexdigest()[:16]
    config.nb_execution_cache_path = str(cache)
    jupyter_cache.get_cache(cache).list_cache_records()  # create it before the workers race to


def _add_notes(app: Sphinx, doctree: nodes.document) -> None:
    source = Path(app.env.doc2path(app.env.docname))
    if source.suffix != ".ipynb":
        return
    page = next(doctree.findall(nodes.section))
    link = addnodes.download_reference(
        "", "", nodes.inline(text="Download this page as a notebook"), reftarget=source.name
    )
    page.insert(1, nodes.paragraph("", "", link))
    if reason := why_not_run(source, "store" in app.tags):
        text = f"This page shows stored output. The build did not run it, because {reason}."
        page.insert(1, nodes.note("", nodes.paragraph(text=text)))


def _store_outputs(app: Sphinx, error: Exception | None) -> None:
    if error or "store" not in app.tags:
        return
    cache = jupyter_cache.get_cache(app.config.nb_execution_cache_path)
    for file in (x for x in _notebooks() if not why_not_run(x, runs_long=True)):
        notebook = nbformat.read(file, as_version=4)
        ran = cache.merge_match_into_notebook(notebook)[1]
        for cell, fresh in zip(notebook.cells, ran.cells, strict=True):
            if cell.cell_type == "code":
                cell.outputs = [x for x in fresh.outputs if x.get("name") != "stderr"]
                cell.execution_count = fresh.execution_count
        nbformat.write(notebook, file)


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect the three steps."""
    app.connect("config-inited", _configure)
    app.connect("doctree-read", _add_notes, priority=400)  # before downloads are collected
    app.connect("build-finished", _store_outputs)
    return {"parallel_read_safe": True}
