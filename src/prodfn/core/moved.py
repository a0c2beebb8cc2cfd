"""Keep the modules of earlier releases importable, since programs and pickles name them."""

import importlib
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

# The modules of core, which were released without these folders.
_FOLDERS = {
    "data": ("columns", "groups", "matching", "panel", "resampling", "sample"),
    "jobs": ("memory", "parallel"),
    "numerics": ("chebyshev", "differences", "extremes", "newton", "polynomial", "regression"),
    "statistics": ("chains", "gmm", "inference"),
    "storage": ("archive", "stored"),
}
# Each released module that is gone, and the modules that now hold its names.
_MOVED: dict[str, tuple[str, ...]] = {
    **{f"core.{x}": (f"core.{folder}.{x}",) for folder, names in _FOLDERS.items() for x in names},
    "core.checks": ("core.data.checks", "core.data.lags", "core.data.numbers"),
    "core.docstrings": ("core.moved",),
    "core.periods": ("core.data.calendar.reading", "core.data.calendar.column"),
    "estimators.hooks": ("core.hooks", "core.moved"),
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
    "estimators.success": ("estimators.revenue.success",),
}
# Released pickles of models hold an empty one of these, which nothing reads.
Snapshot = object


class _Forwarder(ModuleType):
    def __getattr__(self, name: str) -> Any:
        for home in () if name.startswith("__") else _MOVED[self.__name__.removeprefix("prodfn.")]:
            if hasattr(module := importlib.import_module(f"prodfn.{home}"), name):
                return getattr(module, name)
        raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")


def with_parameters_of(source: type) -> Callable[[type], type]:
    """Append a class's Parameters to another's docstring. It is kept for released programs."""
    heading = "Parameters\n----------"
    section = heading + inspect.cleandoc(source.__doc__ or "").partition(heading)[2]

    def decorate(target: type) -> type:
        target.__doc__ = f"{inspect.cleandoc(target.__doc__ or '')}\n\n{section}"
        return target

    return decorate


def forward_moved_modules() -> None:
    """Register each old name. Its new home loads only when something is taken from it."""
    for old in _MOVED:
        parent, _, name = f"prodfn.{old}".rpartition(".")
        module = sys.modules[f"prodfn.{old}"] = _Forwarder(f"prodfn.{old}")
        setattr(importlib.import_module(parent), name, module)
