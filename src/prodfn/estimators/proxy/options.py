"""The options of a proxy estimator, checked."""

from collections.abc import Mapping
from dataclasses import dataclass

from prodfn.core.data.sample import Lag
from prodfn.core.storage.stored import Stored
from prodfn.core.types import Column
from prodfn.estimators.controls import Controls


@dataclass(frozen=True, kw_only=True)
class ProxyOptions(Stored, tag="proxy_options"):
    """A proxy estimator's specification beyond its output and inputs."""

    proxies: tuple[Column, ...]
    degree: int
    motion_degree: int
    controls: Controls
    motion_variables: tuple[Column, ...]
    motion_interactions: bool
    exit: Column
    instruments: tuple[Lag, ...]
    near: Mapping[Column, float] | None
    starts: int
    other_states: tuple[Column, ...]
    time_varying: bool

    @property
    def corrects_exit(self) -> bool:
        """Whether a survival probability enters the law of motion."""
        return self.exit is not False and self.exit is not None

    @property
    def drivers(self) -> list[str]:
        """The names of the law of motion's arguments after productivity."""
        return [*map(str, self.motion_variables), *(["survival"] if self.corrects_exit else [])]

    def equations(self, output: Column, production: str) -> tuple[str, str]:
        """Write the production function and the law of motion."""
        production += "".join(f" + b_{name}*{name}" for name in self.other_states)
        stages = {stage for given in self.controls.stages.values() for stage in given}
        arguments = ", ".join(f"{name}[t-1]" for name in ["omega", *self.drivers])
        others = " + controls" * ("motion" in stages) + " + past means" * bool(
            self.controls.remembered
        )
        return (
            f"{output} = {production}{' + controls' * ('output' in stages)} + omega + shock",
            f"omega[t] = g({arguments}){others} + innovation",
        )
