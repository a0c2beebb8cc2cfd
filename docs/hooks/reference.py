"""Give each public name a page, and link the manual's mentions of it there."""

import dataclasses
import inspect
import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from mkdocs.utils import get_relative_url

import prodfn as pf

INDEX = Path(__file__).parents[1] / "reference" / "index.md"
PACKAGES = {
    name: package
    for package in (pf, pf.bayes, pf.simulate, pf.equilibrium, pf.structural)
    for name in package.__all__
    if not inspect.ismodule(getattr(package, name))
}
_HOOKS = "estimate.*", "first_stage.*", "influence", "instruments", "law_of_motion", "uses_lags"
# Bare, these are also attributes of results.
_AMBIGUOUS = {"markups", "posterior"}
_MENTION = re.compile(
    r"<a .*?</a>|<pre.*?</pre>|<h\d.*?</h\d>|<code>(pf\.(?:\w+\.)?)?(\w+)</code>", re.S
)
_DASH_BEFORE_NOTHING = re.compile(r'\u2013\s*<div class="doc-md-description">\s*</div>')


def on_config(config: MkDocsConfig) -> MkDocsConfig:
    """Follow the groups of the reference's first page, which must list every name."""
    parts = re.split(r"^## (.*)$", INDEX.read_text("utf-8"), flags=re.M)[1:]
    groups = {
        title: re.findall(r"^- `(\w+)`", text, re.M)
        for title, text in zip(parts[::2], parts[1::2], strict=True)
    }
    if odd := set(PACKAGES) ^ {name for names in groups.values() for name in names}:
        raise PluginError(f"The reference and the package differ in {sorted(odd)}.")
    pages = [{title: [{x: _page(x)} for x in names]} for title, names in groups.items()]
    config.nav.append({"Reference": ["reference/index.md", *pages]})
    return config


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages, which mkdocstrings fills from the source."""
    for name, package in PACKAGES.items():
        options = json.dumps(_options(getattr(package, name)))
        content = f"::: {package.__name__}.{name}\n    options: {options}"
        files.append(File.generated(config, _page(name), content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Turn the first page's lists into tables, with the first line of each docstring."""
    if page.file.src_uri != "reference/index.md":
        return markdown

    def table(match: re.Match[str]) -> str:
        rows = [
            f"| [`{name}`]({Path(_page(name)).name}) | {_first_line(name)} |\n"
            for name in re.findall(r"`(\w+)`", match[0])
        ]
        return "| Name | What it is |\n| --- | --- |\n" + "".join(rows)

    return re.sub(r"(^- `\w+`\n)+", table, markdown, flags=re.M)


def on_page_content(content: str, page: Page, files: Files, **_: object) -> str:
    """Link each name that stands alone as code, and tidy entries that have no description."""

    def linked(match: re.Match[str]) -> str:
        prefix, name = match.groups()
        if name not in PACKAGES or (name in _AMBIGUOUS and not prefix):
            return match[0]
        url = get_relative_url(files.src_uris[_page(name)].url, page.url)
        return f'<a href="{url}">{match[0]}</a>'

    return _MENTION.sub(linked, _DASH_BEFORE_NOTHING.sub("", content))


def _options(item: object) -> dict[str, object]:
    """Leave out what a reader will not call: a dataclass's constructor, and a method's hooks."""
    bases = pf.Estimator, pf.GMMEstimator, pf.ProxyEstimator
    is_method = inspect.isclass(item) and issubclass(item, pf.Estimator) and item not in bases
    hidden = ["_.*", "format_version", *(_HOOKS if is_method else ())]
    return {
        "filters": [f"!^({'|'.join(hidden)})$"],
        "merge_init_into_class": not dataclasses.is_dataclass(item),
    }


def _page(name: str) -> str:
    # `Markups` and `markups` must not share a file where names ignore case.
    return f"reference/{name}{'' if name[0].isupper() else '-function'}.md"


def _first_line(name: str) -> str:
    return getattr(PACKAGES[name], name).__doc__.partition("\n")[0].replace("|", "\\|")
