"""Several fits side by side, as text, HTML or LaTeX."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from prodfn.core.arguments import check_integer, check_number, suggestion
from prodfn.core.errors import ProdfnWarning, SpecificationError, as_warning, gist
from prodfn.core.storage.stored import Stored
from prodfn.report.estimates import RETURNS_TO_SCALE
from prodfn.report.summary import format_number, html_table, text_table, warning_html, warning_text

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # A bracket or a star that opens a row would be read as an argument of the line break.
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)
_USUAL_STARS = (0.1, 0.05, 0.01)
_MOST_NOTES = 6
Rows = list[list[str]]


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands, on one line."""
    return " ".join(text.split()).translate(_ESCAPES)


def latex_number(text: str, stars: int = 0) -> str:
    """Typeset a number with a true minus sign, and stars that do not push it off centre."""
    marks = rf"\rlap{{$^{{{'*' * stars}}}$}}" if stars else ""
    return re.sub(r"^-(?=\d)", "$-$", text) + marks


def latex_table(
    sections: Sequence[Sequence[Sequence[str]]],
    *,
    caption: str | None,
    label: str | None,
    notes: Sequence[str],
    long: bool,
    has_stars: bool,
) -> str:
    """Set sections of rows between rules. The first is the header, and all text is escaped."""
    if label is not None and (caption is None or re.search(r"[\\{}%#~&$^\n]", label)):
        raise SpecificationError(
            f"label={label!r} needs a caption to refer to, and must be a plain key such as "
            "'tab:elasticities'."
        )
    head, *body = (
        [" & ".join(row) + r" \\" for row in section] for section in sections if len(section)
    )
    # Stars hang into the space between columns.
    gap = r"@{\hspace{1.8em}}" if has_stars else ""
    columns = "l" + ("c" + gap) * (len(sections[0][0]) - 1)
    top = [r"\toprule", *head, r"\midrule"]
    rows = [line for section in body for line in (r"\midrule", *section)][1:]
    title = [] if caption is None else [rf"\caption{{{caption}}}"]
    title += [] if label is None else [rf"\label{{{label}}}"]
    foot = []
    if notes:
        foot = [r"\par\smallskip", r"\begin{minipage}{0.9\linewidth}\footnotesize"]
        foot += [" ".join(notes), r"\end{minipage}"]
    if long:
        first = ["".join(title) + r" \\"] if title else []
        lines = [rf"\begin{{longtable}}{{{columns}}}", *first, *top, r"\endfirsthead", *top]
        lines += [r"\endhead", *rows, r"\bottomrule", r"\end{longtable}"]
        return "\n".join([*lines, *([r"\begin{center}", *foot, r"\end{center}"] if foot else [])])
    lines = [rf"\begin{{tabular}}{{{columns}}}", *top, *rows, r"\bottomrule", r"\end{tabular}"]
    if title:
        opening = [r"\begin{table}[htbp]", r"\centering", *title, r"\smallskip"]
        lines = [*opening, *lines, *foot, r"\end{table}"]
    elif foot:
        lines += foot
    return "\n".join(lines)


@dataclass(frozen=True, eq=False)
class FitColumn(Stored, tag="fit_column"):
    """One fit's part of a table: estimates, their errors, and facts for the foot."""

    params: pd.Series
    std_errors: pd.Series
    facts: Mapping[str, str]
    warnings: tuple[ProdfnWarning, ...] = ()

    @classmethod
    def of(cls, fit: Any) -> Self:
        """Read anything that has `tidy`, `warnings` and `converged`."""
        table = fit._by_label(with_scale=True) if hasattr(fit, "_by_label") else fit.tidy()
        numbers = fit._facts() if hasattr(fit, "_facts") else {}
        facts = {name: _fact_text(fact) for name, fact in numbers.items()}
        if fit.warnings:
            facts["warnings"] = str(len(fit.warnings))
        if not fit.converged:
            facts["converged"] = "NO"
        warnings = tuple(as_warning(each).replace(rows=()) for each in fit.warnings)
        return cls(table["estimate"], table["std_error"], facts, warnings)


def _fact_text(fact: float | str) -> str:
    if isinstance(fact, str):
        return fact
    return f"{fact:,.1f}" if isinstance(fact, float) else f"{fact:,}"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Stored, tag="comparison"):
    r"""A table of several fits, with standard errors in parentheses. `compare` makes one.

    Examples
    --------
    >>> import prodfn as pf
    >>> fit = pf.OLS(pf.simulate.acf_panel(), output="y", free="l", state="k").fit()
    >>> pf.compare({"OLS": fit}).to_latex().splitlines()[1]
    '\\toprule'
    """

    columns: Mapping[str, FitColumn]
    digits: int = 3
    stars: tuple[float, ...] = ()
    transpose: bool = False
    title: str = ""

    @classmethod
    def build(
        cls,
        columns: Mapping[str, FitColumn],
        digits: int,
        stars: bool | Iterable[float],
        transpose: bool = False,
        title: str = "",
    ) -> Self:
        """Check a user's options."""
        given = _USUAL_STARS if stars is True else () if stars is False else stars
        levels = given if isinstance(given, Iterable) else [given]
        checked = sorted({check_number("A level of stars", x, 0, 1) for x in levels}, reverse=True)
        return cls(
            columns, check_integer("digits", digits, 0, 20), tuple(checked), transpose, title
        )

    @property
    def warnings(self) -> tuple[ProdfnWarning, ...]:
        """The fits' warnings, each after its fit's label. They quote no firm's row."""
        return tuple(
            each.replace(summary=f"{label}: {gist(each)}", source="")
            for label, fit in self.columns.items()
            for each in fit.warnings
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, with an (estimate, std_error) pair of columns for each fit."""
        parts: dict[tuple[str, str], pd.Series] = {}
        for label, fit in self.columns.items():
            parts |= {(label, "estimate"): fit.params, (label, "std_error"): fit.std_errors}
        table = pd.concat(parts, axis=1, sort=False)
        table.attrs["warnings"] = [*map(str, self.warnings)]
        return table.iloc[
            np.argsort([name == RETURNS_TO_SCALE for name in table.index], kind="stable")
        ]

    def to_text(self) -> str:
        """Return the table as aligned text."""
        lines = [text_table(self._plain_cells()), *self._legend("{}: p < {:g}")]
        return "\n".join([*lines, *map(warning_text, self._notes)])

    def to_html(self) -> str:
        """Return the table as HTML."""
        legend = (f"<p>{line}</p>" for line in self._legend("{}: p &lt; {:g}"))
        return "".join([html_table(self._plain_cells()), *legend, *map(warning_html, self._notes)])

    def to_latex(
        self,
        *,
        caption: str | None = None,
        label: str | None = None,
        notes: str | Sequence[str] = (),
        digits: int | None = None,
        stars: bool | Iterable[float] | None = None,
        names: Mapping[Any, str] | None = None,
        transpose: bool | None = None,
        long: bool = False,
        escape: bool = True,
    ) -> str:
        r"""Return the table in LaTeX, which needs the package booktabs.

        Parameters
        ----------
        caption : str, optional
            With a caption the result is a floating table, and otherwise a bare tabular.
        label : str, optional
            The key for ``\ref``.
        notes : str or list of str, optional
            Set in small type under the table.
        digits, stars, transpose : optional
            As in `compare`, whose choices are the default.
        names : mapping, optional
            Words to print in place of a parameter's, a fit's or a fact's name.
        long : bool, default False
            Let the table run over pages. This needs the package longtable.
        escape : bool, default True
            False lets `caption`, `notes` and `names` hold LaTeX. Other names are always escaped.

        Returns
        -------
        str

        Examples
        --------
        >>> import prodfn as pf
        >>> results = pf.OLS(pf.simulate.acf_panel(), output="y", free="l", state="k").fit()
        >>> table = pf.compare({"OLS": results})
        >>> latex = table.to_latex(caption="Elasticities", names={"l": "Labour"}, stars=True)
        """
        table = self.build(
            self.columns,
            self.digits if digits is None else digits,
            self.stars if stars is None else stars,
            self.transpose if transpose is None else transpose,
            self.title,
        )
        own = escaped if escape else str
        words = {str(name): own(str(word)) for name, word in (names or {}).items()}
        known = [*map(str, self.to_frame().index), *self.columns, *self._fact_names, self.title]
        for name in words.keys() - set(known):
            raise SpecificationError(f"names has {name!r}. {suggestion(name, known)}")

        def cell(value: float, n_stars: int) -> str:
            # A paper's table has no exponents, and no minus before a zero.
            return latex_number(f"{value:z.{table.digits}f}", n_stars)

        sections = table._sections(lambda text: words.get(text, escaped(text)), cell)
        texts = [own(note) for note in ([notes] if isinstance(notes, str) else notes)]
        # The table counts the warnings. Their text is for its author, so it goes in comments.
        comments = (f"% Warning: {gist(note)}\n" for note in self._notes)
        return "".join(comments) + latex_table(
            sections,
            caption=None if caption is None else own(caption),
            label=label,
            notes=[*texts, *table._legend("$^{{{}}}\\,p<{:g}$")],
            long=long,
            has_stars=bool(table.stars),
        )

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    @property
    def _notes(self) -> list[ProdfnWarning]:
        notes = self.warnings
        rest = ProdfnWarning(f"{len(notes) - _MOST_NOTES:,} more are in this table's `warnings`.")
        return [*notes] if len(notes) <= _MOST_NOTES else [*notes[:_MOST_NOTES], rest]

    @property
    def _fact_names(self) -> list[str]:
        return list(dict.fromkeys(name for fit in self.columns.values() for name in fit.facts))

    def _legend(self, pattern: str) -> list[str]:
        levels = (pattern.format("*" * n, level) for n, level in enumerate(self.stars, start=1))
        return [f"{', '.join(levels)}."] if self.stars else []

    def _plain_cells(self) -> Rows:
        sections = self._sections(str, lambda x, n: format_number(x, self.digits) + "*" * n)
        return [row for section in sections for row in section]

    def _sections(
        self, text: Callable[[str], str], cell: Callable[[float, int], str]
    ) -> tuple[Rows, Rows, Rows]:
        """Return the header, the estimates over their errors, and the foot."""
        frame, fits = self.to_frame(), [*map(text, self.columns)]
        names = [text(str(name)) for name in frame.index]
        values, errors = frame.to_numpy(dtype=float)[:, ::2], frame.to_numpy(dtype=float)[:, 1::2]
        with np.errstate(divide="ignore", invalid="ignore"):
            pvalues = 2 * scipy.special.ndtr(-np.abs(values) / errors)
        # A test against zero says nothing of returns to scale.
        pvalues[[name == RETURNS_TO_SCALE for name in frame.index]] = 1.0
        stars = (pvalues[..., None] < self.stars).sum(axis=-1)
        facts = [
            [text(f.facts.get(n, "")) for f in self.columns.values()] for n in self._fact_names
        ]
        labels = [*map(text, self._fact_names)]

        def pair(name: str, row: Any, rest: Sequence[str]) -> Rows:
            upper = [
                cell(x, n) if np.isfinite(x) else ""
                for x, n in zip(values[row].tolist(), stars[row], strict=True)
            ]
            lower = [f"({cell(x, 0)})" if np.isfinite(x) else "" for x in errors[row].tolist()]
            return [[name, *upper, *rest], *[["", *lower, *[""] * len(rest)]] * any(lower)]

        if self.transpose:
            body = (pair(fit, np.s_[:, i], [row[i] for row in facts]) for i, fit in enumerate(fits))
            return [[text(self.title), *names, *labels]], [r for rows in body for r in rows], []
        foot = [[label, *row] for label, row in zip(labels, facts, strict=True)]
        return [["", *fits]], [r for i, name in enumerate(names) for r in pair(name, i, [])], foot
