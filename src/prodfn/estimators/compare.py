"""Put the results of several fits in one table."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from prodfn.core.errors import SpecificationError
from prodfn.core.labels import label_texts
from prodfn.report.comparison import Comparison, FitColumn
from prodfn.report.estimates import Estimates, SetEstimates


def compare(
    fits: Mapping[Any, Estimates] | Sequence[Estimates],
    *,
    digits: int = 3,
    stars: bool | Iterable[float] = False,
    transpose: bool = False,
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    fits : mapping or sequence of results
        Any results that have `tidy`, by label. A sequence is labelled by number and estimator.
    digits : int, default 3
        Digits after the decimal point.
    stars : bool or sequence of float, default False
        Mark estimates that differ from zero at the levels 0.1, 0.05 and 0.01, or at those given.
    transpose : bool, default False
        Give each fit a row, rather than a column.

    Returns
    -------
    Comparison
        A table that prints as text, renders in a notebook, and has `to_latex`.

    Examples
    --------
    >>> import prodfn as pf
    >>> frame, spec = pf.simulate.acf_panel(), dict(output="y", free="l", state="k")
    >>> fits = {"OLS": pf.OLS(frame, **spec).fit(), "ACF": pf.ACF(frame, **spec, proxy="m").fit()}
    >>> print(pf.compare(fits))
                           OLS       ACF
    ------------------------------------
    l                    0.944     0.604
                       (0.004)   (0.009)
    k                    0.070     0.402
                       (0.006)   (0.016)
    returns to scale     1.014     1.006
                       (0.004)   (0.013)
    rows                10,000    10,000
    firms                1,000     1,000
    """
    if isinstance(fits, Sequence):
        fits = {f"({i}) {getattr(fit, 'method', '')}": fit for i, fit in enumerate(fits, start=1)}
    if not (isinstance(fits, Mapping) and fits and all(hasattr(x, "tidy") for x in fits.values())):
        raise SpecificationError("compare takes a list or a dict of results that have estimates.")
    if any(isinstance(fit, SetEstimates) for fit in fits.values()):
        raise SpecificationError("A set has no one estimate to compare. Use its conf_int().")
    columns = dict(zip(label_texts(fits), map(FitColumn.of, fits.values()), strict=True))
    return Comparison.build(columns, digits, stars, transpose)
