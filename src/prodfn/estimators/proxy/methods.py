"""The three proxy estimators."""

import warnings
from collections.abc import Mapping

import numpy as np

from prodfn.core.arguments import check_integer, check_level, named_numbers, named_ranges
from prodfn.core.docstrings import with_parameters_of
from prodfn.core.errors import ProdfnWarning, SpecificationError, listing, warn
from prodfn.core.gmm import ChiSquareTest
from prodfn.core.types import Column
from prodfn.estimators.proxy import robust_set as robust
from prodfn.estimators.proxy.estimator import ProxyEstimator
from prodfn.estimators.proxy.second_stage import SecondStage


@with_parameters_of(ProxyEstimator)
class OlleyPakes(ProxyEstimator):
    """Olley and Pakes (1996), usually with investment as the proxy.

    The first stage regresses output on the free inputs and a polynomial in the states and the
    proxy. The second finds the states' elasticities by least squares of ξ + ε.
    """

    name = "Olley-Pakes"
    _free_in_first_stage = True


@with_parameters_of(ProxyEstimator)
class LevinsohnPetrin(ProxyEstimator):
    """Levinsohn and Petrin (2003), usually with materials as the proxy.

    The stages are those of `OlleyPakes`. If the proxy is also a free input, its elasticity comes
    from the second stage, with its lag as the instrument.
    """

    name = "Levinsohn-Petrin"
    _free_in_first_stage = True


@with_parameters_of(ProxyEstimator)
class ACF(ProxyEstimator):
    """Ackerberg, Caves and Frazer (2015).

    The first stage regresses output on a polynomial in all inputs and the proxy. The second
    solves E[ξ_t·(free inputs at t - 1, states at t)] = 0. These moments often have several
    roots: the results list them in `roots`, and a warning says so.
    """

    name = "Ackerberg-Caves-Frazer"
    _free_in_first_stage = False

    def s_test(self, elasticities: Mapping[Column, float]) -> ChiSquareTest:
        """Test values of all the elasticities, however weakly they are identified.

        Parameters
        ----------
        elasticities : mapping
            A value for each input.

        Returns
        -------
        ChiSquareTest
            Stock and Wright's S, whose variance allows for the first stage and the law of motion.
        """
        given = named_numbers("elasticities", elasticities)
        if set(given) != set(self._late_inputs):
            raise SpecificationError(f"Give a value for each of {listing(self._late_inputs, 20)}.")
        return robust.s_test(
            self._robust_stage(), self._law, np.array([given[n] for n in self._late_inputs])
        )

    def robust_set(
        self,
        level: float = 0.95,
        *,
        bounds: Mapping[Column, tuple[float, float]] | None = None,
        points: int = 3000,
        progress: bool = True,
    ) -> robust.RobustSet:
        """Find the elasticities that `s_test` does not reject.

        Parameters
        ----------
        level : float, default 0.95
        bounds : mapping, optional
            (low, high) for any input; by default -0.5 to 1.5.
        points : int, default 3000
            The number of points that map the set, before its extremes are refined.
        progress : bool, default True

        Returns
        -------
        RobustSet
        """
        if len(self._late_inputs) > len(self.inputs):
            raise SpecificationError("robust_set is for Cobb-Douglas. Use s_test for a translog.")
        box = dict.fromkeys(self.inputs, (-0.5, 1.5)) | named_ranges(
            "bounds", bounds or {}, self.inputs
        )
        stage, level = self._robust_stage(), check_level(level)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ProdfnWarning)
            results = self.fit()
        roots = results.roots.iloc[:, : len(box)].to_numpy(dtype=float)
        found = robust.explore(
            stage, self._law, roots, box, level, check_integer("points", points, 30), progress
        )
        robust_set = robust.RobustSet(level, *found, results.conf_int(level))
        for warning in (*self._data_warnings(), *robust_set.warnings):
            warn(warning)
        return robust_set

    def _robust_stage(self) -> SecondStage:
        if not self._has_analytic_errors():
            raise SpecificationError("The S test needs analytic errors, which this subclass lacks.")
        return self._second_stage(self.sample)
