"""Keep the modules of earlier releases importable, since programs and pickles name them."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Each released module that is gone, and the modules that now hold its names.
_MOVED = {
    "core.periods": ("core.calendar.reading", "core.calendar.column"),
    "estimators.proxy.first_stage": ("estimators.motion.first_stage",),
    "estimators.proxy.influence": ("estimators.motion.influence",),
    "estimators.proxy.layout": ("estimators.motion.layout",),
    "estimators.proxy.linear_law": ("estimators.motion.linear_law",),
    "estimators.proxy.moments": ("estimators.motion.stage_moments",),
    "estimators.proxy.robust_set": ("estimators.gmm.robust_set",),
    "estimators.proxy.roots": ("estimators.gmm.roots",),
    "estimators.proxy.second_stage": ("estimators.motion.stage",),
    "estimators.proxy.solve": ("estimators.motion.solve", "estimators.gmm.search"),
    "estimators.proxy.survival": ("estimators.motion.survival",),
}


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home in () if name.startswith("__") else _MOVED[self.__name__.removeprefix("prodfn.")]:
            if hasattr(module := importlib.import_module(f"prodfn.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def forward_moved_modules() -> None:
    """Register each old name. Its new home loads only when something is taken from it."""
    for old in _MOVED:
        parent, _, name = f"prodfn.{old}".rpartition(".")
        module = sys.modules[f"prodfn.{old}"] = _Forwarder(f"prodfn.{old}")
        setattr(importlib.import_module(parent), name, module)
