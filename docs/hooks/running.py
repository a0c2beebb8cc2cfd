"""Run the code of every page and tutorial in a Jupyter kernel, and show what it gives.

Run as a script, this stores fresh outputs in the tutorials' own files.
"""

import base64
import hashlib
import html
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).parents[2]
CACHE = ROOT / ".cache" / "manual"
# Warnings become outputs of their own, without the kernel's file names.
SETUP = """
%matplotlib inline
import warnings
from IPython.display import display
warnings.showwarning = lambda message, kind, *_: display(
    {"text/plain": f"{kind.__name__}: {message}"}, raw=True, metadata={"warning": True}
)
"""
_shown: dict[str, list[str]] = {}


def as_notebook(path: Path) -> NotebookNode:
    """Read a tutorial, or cut a page into its prose and its `python` blocks."""
    if path.suffix == ".ipynb":
        return nbformat.read(path, as_version=4)
    parts = re.split(r"^```python\n(.*?)\n```$", path.read_text("utf-8"), flags=re.M | re.S)
    kinds = new_markdown_cell, new_code_cell
    return new_notebook(cells=[kinds[i % 2](part) for i, part in enumerate(parts)])


def executed(path: Path) -> NotebookNode:
    """Return the page with its outputs. It runs again if its code or the package has changed."""
    notebook = as_notebook(path)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    sources = [SETUP, *(cell.source for cell in cells)]
    stored = CACHE / hashlib.sha256(repr((_package(), sources)).encode()).hexdigest()
    if cells and not stored.exists():
        run = new_notebook(cells=[new_code_cell(source) for source in sources])
        with tempfile.TemporaryDirectory() as folder:
            try:
                NotebookClient(run, timeout=900, resources={"metadata": {"path": folder}}).execute()
            except CellExecutionError as error:
                raise PluginError(f"{path.name}: {error}") from None
        CACHE.mkdir(parents=True, exist_ok=True)
        nbformat.write(run, stored)
    for number, cell in enumerate(cells, start=1):
        outputs = nbformat.read(stored, as_version=4).cells[number].outputs
        cell.outputs, cell.execution_count = list(filter(_is_shown, outputs)), number
        for output in cell.outputs:
            if "execution_count" in output:
                output.execution_count = number
    return notebook


def stale_warnings(notebook: NotebookNode) -> list[str]:
    """List the blocks that warn without a comment that says "warns", and the reverse."""
    return [
        cell.source
        for cell in notebook.cells
        if cell.cell_type == "code"
        and any(map(_is_warning, cell.outputs)) != bool(re.search(r"#.*\bwarns\b", cell.source))
    ]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Replace each page by one with its outputs, and give each tutorial a page."""
    pages = [x for x in files if x.abs_src_path and x.src_uri.endswith((".md", ".ipynb"))]
    with ThreadPoolExecutor(2) as pool:
        notebooks = list(pool.map(executed, (Path(page.abs_src_path) for page in pages)))
    if stale := [source for notebook in notebooks for source in stale_warnings(notebook)]:
        raise PluginError("These blocks do not warn as they say:\n\n" + "\n\n".join(stale))
    for page, notebook in zip(pages, notebooks, strict=True):
        stem, parts = page.src_uri.rpartition(".")[0], []
        shown = _shown[f"{stem}.md"] = []
        for cell in notebook.cells:
            is_code = cell.cell_type == "code"
            parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
            for output in cell.get("outputs", ()):
                parts.append(f"<!-- output {len(shown)} -->")
                figure = f"{stem}-{len(shown)}.png"
                shown.append(_as_html(output, Path(figure).name))
                if png := output.get("data", {}).get("image/png"):
                    files.append(File.generated(config, figure, content=base64.b64decode(png)))
        files.remove(page)
        # In the source, links go to the tutorials' own files.
        text = "\n\n".join(parts).replace(".ipynb)", ".md)")
        if page.src_uri.endswith(".ipynb"):
            files.append(File.generated(config, page.src_uri, content=nbformat.writes(notebook)))
            text += f"\n\n[Download this tutorial as a notebook]({Path(stem).name}.ipynb)"
        files.append(File.generated(config, f"{stem}.md", content=text))
    return files


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Put the outputs in, now that Markdown can no longer change them."""
    return re.sub(r"<!-- output (\d+) -->", lambda x: _shown[page.file.src_uri][int(x[1])], content)


@cache
def _package() -> str:
    sources = sorted((ROOT / "src").rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _is_warning(output: NotebookNode) -> bool:
    return "warning" in output.get("metadata", {})


def _is_shown(output: NotebookNode) -> bool:
    """Leave out progress bars, and the axes that a plot returns."""
    text = output.get("data", {}).get("text/plain", "")
    return output.get("name") != "stderr" and not text.startswith("<Axes")


def _as_html(output: NotebookNode, figure: str) -> str:
    data = output.get("data", {"text/plain": output.get("text")})
    if "image/png" in data:
        inner = f'<img src="{figure}" alt="The figure that the code above draws">'
    elif "text/html" in data:
        # The theme styles only tables that have no class.
        inner = re.sub(
            r'<style.*?</style>| border="1" class="dataframe"', "", data["text/html"], flags=re.S
        )
    elif _is_warning(output):
        inner = f'<p class="warned">{html.escape(data["text/plain"])}</p>'
    else:
        inner = f"<pre>{html.escape(data['text/plain'])}</pre>"
    return f'<div class="output">{inner}</div>'


if __name__ == "__main__":
    for tutorial in sorted((ROOT / "docs" / "tutorials").glob("*.ipynb")):
        nbformat.write(executed(tutorial), tutorial)
