"""Sphinx's settings for the manual. `make docs` builds it."""

import sys
from pathlib import Path

import prodfn

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release = "prodfn", prodfn.__version__
extensions = [
    "myst_nb",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxcontrib.bibtex",
    # Our own, from _extensions.
    "bibliography",
    "mathematics",
    "reference",
    "running",
    "thresholds",
]
exclude_patterns = ["**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_update_mathjax = False

nb_execution_mode = "cache"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 900
nb_merge_streams = True
nb_output_stderr = "remove"  # only progress bars go there
nb_render_image_options = {"alt": "The figure that the code above draws"}

default_role = "py:obj"
autodoc_member_order = "groupwise"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
# These differ from a class only in case, which some file systems ignore.
autosummary_filename_map = {
    f"prodfn.{name}": f"prodfn.{name}-function"
    for name in ("aggregates", "bayes.posterior", "markdowns", "markups")
}
napoleon_google_docstring = False
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

bibtex_bibfiles = ["bibliography.bib"]
bibtex_default_style = "by_author"
bibtex_reference_style = "author_year"

# The built manual opens from a folder, and takes nothing from the network.
html_theme = "furo"
html_title = f"prodfn {release}"
html_theme_options = {"top_of_page_buttons": []}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_math_renderer = "mathml"
html_show_copyright = html_show_sourcelink = False
copybutton_exclude = ".gp, .go"
copybutton_selector = "div:not(.output) > div.highlight pre"
