"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from prodfn.report.summary import format_number, html_table, text_table

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)


def _line(cells: Sequence[str]) -> str:
    signed = (
        f"$-${cell[1:]}" if cell[:1] == "-" and cell[1:2].isdigit() else cell for cell in cells
    )
    return " & ".join(signed) + r" \\"


@dataclass(frozen=True, eq=False)
class FitColumn:
    """One fit's part of a table: estimates, their errors, and facts for the foot."""

    params: pd.Series
    std_errors: pd.Series
    facts: Mapping[str, str]


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """A table with one column for each fit, and standard errors in parentheses."""

    columns: Mapping[str, FitColumn]
    digits: int = 3

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, with an (estimate, std_error) pair of columns for each fit."""
        return pd.concat(
            {
                (label, kind): values
                for label, fit in self.columns.items()
                for kind, values in (("estimate", fit.params), ("std_error", fit.std_errors))
            },
            axis=1,
            sort=False,
        )

    def to_text(self) -> str:
        """Return the table as aligned text."""
        return text_table(self._cells())

    def to_html(self) -> str:
        """Return the table as HTML."""
        return html_table(self._cells())

    def to_latex(self) -> str:
        """Return the table as a LaTeX tabular, which needs the package booktabs."""
        head, *body = ([cell.translate(_LATEX) for cell in row] for row in self._cells())
        lines = [
            rf"\begin{{tabular}}{{l{'c' * len(self.columns)}}}",
            r"\toprule",
            _line(head),
            r"\midrule",
        ]
        return "\n".join([*lines, *map(_line, body), r"\bottomrule", r"\end{tabular}"])

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _cells(self) -> list[list[str]]:
        cells = [["", *self.columns]]
        for name, row in self.to_frame().iterrows():
            numbers = [format_number(value, self.digits) for value in row.tolist()]
            cells.append([str(name), *numbers[::2]])
            if any(numbers[1::2]):
                cells.append(["", *(error and f"({error})" for error in numbers[1::2])])
        fits = self.columns.values()
        for label in dict.fromkeys(label for fit in fits for label in fit.facts):
            cells.append([label, *(fit.facts.get(label, "") for fit in fits)])
        return cells
