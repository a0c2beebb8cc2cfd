"""The three proxy estimators."""

from prodfn.estimators.proxy.estimator import ProxyEstimator


class OlleyPakes(ProxyEstimator):
    """Olley and Pakes (1996), usually with investment as the proxy.

    The first stage regresses output on the free inputs and a polynomial in the states and the
    proxy. The second finds the states' elasticities by least squares of ξ + ε.
    """

    name = "Olley-Pakes"
    free_in_first_stage = True


class LevinsohnPetrin(ProxyEstimator):
    """Levinsohn and Petrin (2003), usually with materials as the proxy.

    The stages are those of `OlleyPakes`. If the proxy is also a free input, its elasticity comes
    from the second stage, with its lag as the instrument.
    """

    name = "Levinsohn-Petrin"
    free_in_first_stage = True


class ACF(ProxyEstimator):
    """Ackerberg, Caves and Frazer (2015).

    The first stage regresses output on a polynomial in all inputs and the proxy. The second
    solves E[ξ_t·(free inputs at t - 1, states at t)] = 0. These moments often have several
    roots: the results list them in `roots`, and a warning says so.
    """

    name = "Ackerberg-Caves-Frazer"
    free_in_first_stage = False
