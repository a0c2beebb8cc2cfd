"""The two policy experiments of section 5."""

from prodfn.core.arguments import check_number
from prodfn.core.errors import SpecificationError
from prodfn.equilibrium.oblivious.solver import oblivious_equilibrium
from prodfn.equilibrium.rd.results import RDEquilibrium


def competition_experiments(
    benchmark: RDEquilibrium, *, markup_cut: float = 0.05, more_entrants: float = 0.5
) -> dict[str, RDEquilibrium]:
    """Raise competition in the paper's two ways.

    Parameters
    ----------
    benchmark : RDEquilibrium
        The equilibrium to start from.
    markup_cut : float, default 0.05
        Make goods closer substitutes until η/(1 + η) falls by this share, at the benchmark's entry
        cost.
    more_entrants : float, default 0.5
        Lower the entry cost until the entry rate rises by this share.

    Returns
    -------
    dict
        The equilibria "benchmark", "lower markup" and "more entrants", for `compare_scenarios`.

    References
    ----------
    Xu (2008).

    Examples
    --------
    >>> from prodfn import equilibrium as eq
    >>> benchmark = eq.oblivious_equilibrium(eq.RDIndustry.electric_motors())
    >>> eq.compare_scenarios(eq.competition_experiments(benchmark)).loc[["firms"]].round()
           benchmark  lower markup  more entrants
    firms      441.0         302.0          573.0
    """
    if not isinstance(benchmark, RDEquilibrium):
        raise SpecificationError("The benchmark must be an equilibrium of an RDIndustry.")
    benchmark._require_convergence()
    industry = benchmark.industry.replace(entry_cost=benchmark.entry_cost)
    markup = industry.markup * (
        1 - check_number("markup_cut", markup_cut, -1, 1 - 1 / industry.markup)
    )
    tougher = industry.replace(demand_elasticity=markup / (1 - markup))
    rate = benchmark.entry_rate * (1 + check_number("more_entrants", more_entrants, -1))
    return {
        "benchmark": benchmark,
        "lower markup": oblivious_equilibrium(tougher, initial=benchmark),
        "more entrants": oblivious_equilibrium(industry, entry_rate=rate, initial=benchmark),
    }
