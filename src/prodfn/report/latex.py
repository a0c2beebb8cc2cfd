"""Write cells as a LaTeX table in the style of booktabs."""

import re
from collections.abc import Sequence

from prodfn.core.errors import SpecificationError

_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # A bracket or a star that opens a row would be read as an argument of the line break.
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
    | {"≤": r"$\leq$", "≥": r"$\geq$", "−": "$-$"}
    | {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
)


def escaped(text: str) -> str:
    """Return text that LaTeX prints as it stands, on one line."""
    return " ".join(text.split()).translate(_ESCAPES)


def number(text: str, stars: int = 0) -> str:
    """Typeset a number with a true minus sign, and stars that do not push it off centre."""
    marks = rf"\rlap{{$^{{{'*' * stars}}}$}}" if stars else ""
    return re.sub(r"^-(?=\d)", "$-$", text) + marks


def table(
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
        first = ["".join(title) + r" \\"] * bool(title)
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
