"""Bayesian inference on identified sets, after section 5 of Flynn (2019)."""

from prodfn.bayes.protocol import IdentifiedSet
from prodfn.bayes.results import Posterior
from prodfn.bayes.sampling import choose_components, posterior

__all__ = ["IdentifiedSet", "Posterior", "choose_components", "posterior"]
