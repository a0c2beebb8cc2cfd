"""The stages that a user may write, and what a model builds from them once for all its draws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from prodfn.core.data.sample import Sample
from prodfn.core.hooks import checked_array, override
from prodfn.core.types import Array, Column
from prodfn.estimators.base import Estimator, ResultsType
from prodfn.estimators.motion.first_stage import FirstStage
from prodfn.estimators.motion.laws import Law, PolynomialLaw, user_law

Built = TypeVar("Built")

_HOOKS = ("first_stage_basis", "first_stage", "instruments", "law_of_motion")


@dataclass(frozen=True)
class Stages:
    """A user's hooks, with None for each stage that is ours, and what was `built` with them."""

    first_stage_basis: Callable[[Sample], Array] | None = None
    first_stage: Callable[[Sample], FirstStage] | None = None
    instruments: Callable[[Sample], Array] | None = None
    law_of_motion: Law | None = None
    built: dict[str, Any] = field(default_factory=dict, init=False, compare=False)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # A user's functions may not pickle, so a model that has any finds them again.
        return super().__reduce_ex__(protocol) if self == Stages() else (type(None), ())


def built_once(build: Callable[[Any], Built]) -> Built:
    """Make a property that is kept for as long as the model's stages stay the same."""

    @wraps(build)
    def get(model: "StagedEstimator[Any]") -> Any:
        if (name := build.__name__) not in (built := model._stages.built):
            built[name] = build(model)
        return built[name]

    return cast(Built, property(get))


class StagedEstimator(Estimator[ResultsType]):
    """An estimator with a first stage, instruments and a law of motion."""

    _record: Stages | None = None
    # A twin, which another model fits as one of its steps, has that model's stages.
    _is_twin = False

    def instruments(self, sample: Sample) -> Array:
        """Return the second stage's instruments."""
        raise NotImplementedError

    @property
    def _stages(self) -> Stages:
        return self._record or self._resolve_stages()

    def _resolve_stages(self) -> Stages:
        """Look for overrides. A new one starts a new record, in which nothing is built."""
        found = Stages(*(override(self, name) for name in _HOOKS))
        if self._record is None or (found != self._record and not self._is_twin):
            self._record = found
        return self._record

    def _sample_for(self, cluster: Column, options: object = None) -> Sample:
        self._resolve_stages()
        return super()._sample_for(cluster, options)

    @property
    def _polynomial_law(self) -> PolynomialLaw:
        raise NotImplementedError

    @property
    def _law(self) -> Law:
        own = self._stages.law_of_motion
        return user_law(own) if own else self._polynomial_law

    def _instruments(self) -> Array:
        found, rows = (self._stages.instruments or self.instruments)(self.sample), len(self.sample)
        return checked_array("instruments", found, (rows, None), "a row for each of the sample's")

    def _roles_of_overrides(self) -> dict[str, str]:
        stages = self._stages
        roles = {
            "First stage": stages.first_stage or stages.first_stage_basis,
            "Instruments": stages.instruments,
            "Law of motion": stages.law_of_motion,
        }
        return {role: f"defined by {type(self).__name__}" for role, own in roles.items() if own}
