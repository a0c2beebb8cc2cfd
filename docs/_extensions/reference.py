"""Trim the reference's pages, and link the manual's mentions of a public name to them."""

import inspect
import re

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx

import prodfn as pf

PACKAGES = {
    name: package.__name__
    for package in (pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
_HOOKS = re.compile("estimate.*|first_stage.*|influence|instruments|law_of_motion|uses_lags")
_BASES = "Estimator", "GMMEstimator", "ProxyEstimator"
# Bare, these are also attributes of results.
_AMBIGUOUS = {"markups", "posterior"}


def _page_class(app: Sphinx) -> type:
    name = app.env.docname.rpartition(".")[2]
    found = getattr(__import__(PACKAGES.get(name, "prodfn"), fromlist=[name]), name, None)
    return found if inspect.isclass(found) else object


def _skips(app: Sphinx, what: str, name: str, *_: object) -> bool | None:
    """Leave out the hooks of a ready-made estimator, which its user will not call."""
    kind = _page_class(app)
    is_method = issubclass(kind, pf.Estimator) and kind.__name__ not in _BASES
    return True if is_method and _HOOKS.fullmatch(name) else None


def _without_constructor(app: Sphinx, what: str, name: str, item: object, *_: object) -> object:
    """Hide the fields of a result, which only the library builds."""
    is_result = what == "class" and not re.search(r"Parameters\n", item.__doc__ or "")
    return ("", None) if is_result else None


def _keep_colons(app: Sphinx, what: str, name: str, item: object, _: object, lines: list) -> None:
    """Stop napoleon from reading the words before an attribute's first colon as its type."""
    if what in ("attribute", "property") and lines and ":" in lines[0]:
        lines[0] = f": {lines[0]}"


def _link_mentions(app: Sphinx, doctree: nodes.document) -> None:
    for code in list(doctree.findall(nodes.literal)):
        name = re.sub(r"^pf\.(\w+\.)?", "", code.astext())
        is_free = type(code.parent) in (nodes.paragraph, nodes.strong)
        if is_free and name in PACKAGES and code.astext() not in _AMBIGUOUS:
            target = f"{PACKAGES[name]}.{name}"
            link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=target)
            code.replace_self(link)
            link += code


def setup(app: Sphinx) -> dict[str, bool]:
    """Connect these steps."""
    app.connect("autodoc-skip-member", _skips)
    app.connect("autodoc-process-signature", _without_constructor)
    app.connect("autodoc-process-docstring", _keep_colons, priority=400)
    app.connect("doctree-read", _link_mentions)
    return {"parallel_read_safe": True}
