"""Summaries that read well as text and in a notebook."""

import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, ClassVar, Self

import pandas as pd

from prodfn.core.errors import ProdfnWarning, published, warn
from prodfn.core.labels import as_written
from prodfn.report.disclosure import Disclosure, Support

_WIDTH = 88


class Summary(str):
    """Text that shows without quotes at a prompt, and as tables in a notebook."""

    html: str

    def __new__(cls, text: str, html: str = "") -> Self:
        """Pair the text with its HTML."""
        summary = super().__new__(cls, text)
        summary.html = html
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self.html


class Summarized:
    """Shows its summary in a notebook, and says which of its tables may leave a secure site."""

    # The attributes that hold nothing of any one firm. What is not listed is never exported.
    _exports: ClassVar[tuple[str, ...]] = ()

    def summary(self) -> Summary:
        """Describe the object as text that also renders in a notebook."""
        raise NotImplementedError

    def _repr_html_(self) -> str:
        return self.summary().html

    def _support(self) -> Support | None:
        """Return the firms behind the whole result, if it knows them."""
        return None

    def _exported(self, rule: Disclosure) -> tuple[str, dict[str, pd.DataFrame]]:
        """Return a title and tables, without any number that the rule withholds."""
        return type(self).__name__, {name: getattr(self, name) for name in self._exports}

    @property
    def _flag(self) -> str:
        return ", see summary() for warnings" if getattr(self, "warnings", ()) else ""


def carrying(table: pd.DataFrame, warnings: Iterable[ProdfnWarning]) -> pd.DataFrame:
    """Give warnings, and keep their `published` text in a plain table's ``attrs["warnings"]``."""
    warn(*(given := tuple(warnings)))
    table.attrs["warnings"] = [*table.attrs.get("warnings", ()), *map(published, given)]
    return table


def format_number(value: Any, digits: int = 4) -> str:
    """Write a table's cell: a float to fixed digits where that shows it, and NaN as blank."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return ""
    if abs(value) >= 1e7 or 0 < abs(value) < 10**-digits / 2:
        return f"{value:.1e}"
    return f"{value:.{digits}f}"


def table_cells(table: pd.DataFrame) -> list[list[str]]:
    """Return a frame's header and rows as text, with the index as the first column."""
    rows = zip(table.index, table.itertuples(index=False), strict=True)
    return [
        [str(table.index.name or ""), *map(str, table.columns)],
        *([str(as_written(label)), *map(format_number, row)] for label, row in rows),
    ]


def text_table(cells: Sequence[Sequence[str]]) -> str:
    """Align cells under a ruled header."""
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    ]
    lines.insert(1, "-" * len(lines[0]))
    return "\n".join(line.rstrip() for line in lines)


def html_table(cells: Sequence[Sequence[str]]) -> str:
    """Write cells as an HTML table whose first row and first column are headers."""
    head = "".join(f"<th>{escape(cell)}</th>" for cell in cells[0])
    body = "".join(
        f'<tr><th style="text-align:left">{escape(row[0])}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in row[1:])
        + "</tr>"
        for row in cells[1:]
    )
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def build_summary(
    title: str,
    blocks: Iterable[Mapping[str, str] | pd.DataFrame | Sequence[str]],
    warnings: Iterable[object] = (),
) -> Summary:
    """Stack labelled facts, tables and lines of equations under a title, then the warnings."""
    texts, htmls = [f"{title}\n{'=' * len(title)}"], [f"<h4>{escape(title)}</h4>"]
    for block in blocks:
        if not len(block):
            continue
        if isinstance(block, pd.DataFrame):
            cells = table_cells(block)
            text, html = text_table(cells), html_table(cells)
        elif isinstance(block, Mapping):
            text, html = _text_facts(block), _html_facts(block)
        else:
            text = "\n".join(_wrap(line, "", "    ") for line in block)
            html = f"<pre>{escape(text)}</pre>"
        texts.append(text)
        htmls.append(html)
    for warning in warnings:
        texts.append(warning_text(warning))
        htmls.append(warning_html(warning))
    return Summary("\n\n".join(texts), f"<div>{''.join(htmls)}</div>")


def warning_text(warning: object) -> str:
    """Write a warning as a paragraph."""
    return _wrap(str(warning), "Warning: ", "  ")


def warning_html(warning: object) -> str:
    """Write a warning as a paragraph of HTML."""
    return f"<p><b>Warning:</b> {escape(str(warning))}</p>"


def _wrap(text: str, first: str, later: str) -> str:
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=later, break_on_hyphens=False
    )


def _text_facts(facts: Mapping[str, str]) -> str:
    width = max(map(len, facts)) + 2
    return "\n".join(_wrap(fact, label.ljust(width), " " * width) for label, fact in facts.items())


def _html_facts(facts: Mapping[str, str]) -> str:
    left = 'style="text-align:left"'
    rows = (
        f"<tr><th {left}>{escape(label)}</th><td {left}>{escape(fact)}</td></tr>"
        for label, fact in facts.items()
    )
    return f"<table>{''.join(rows)}</table>"
