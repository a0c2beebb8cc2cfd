"""Open what earlier releases stored. No other module knows an old name or an old format.

Before format 6 a pickle named each class by its module. `released_names.json` lists all those
names. Each leads to today's class with a given tag, to a public object, or, for a cache that
nothing reads any more, to an inert record. The migrations below then bring the fields up to date.
"""

import json
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib import resources
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd

from prodfn.core.errors import IdentificationWarning, ProdfnWarning
from prodfn.core.storage.stored import MIGRATIONS, Stored, class_of

Fields: TypeAlias = dict[str, Any]

# Old names


@cache
def _released_names() -> dict[str, dict[str, str | None]]:
    text = resources.files(__package__).joinpath("released_names.json").read_text("utf-8")
    return {f"prodfn.{module}": names for module, names in json.loads(text).items()}


class _Record:
    """Holds whatever an object of a private class stored: its `arguments`, and its attributes."""

    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any) -> Self:
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __setstate__(self, state: Fields) -> None:
        vars(self).update(_fields_of(state))


class _Merged:
    """Stands for a class that has merged into another, and becomes that one once it is filled."""

    tag: str
    added: Fields

    def __setstate__(self, state: Fields) -> None:
        kind, added = class_of(self.tag), self.added
        self.__class__ = kind
        kind.__setstate__(self, _fields_of(state) | added)


# What each of those classes stood for.
_MERGED: dict[str, Fields] = {
    "QuasiResults": {"_keeps_shock": True},
    "_CostShareResults": {"_keeps_shock": True, "_is_from_output": False},
}


def _released(module: str, name: str) -> Any:
    if name == "__path__" and any(x.startswith(f"{module}.") for x in _released_names()):
        return []  # a folder that has since become one file
    if name not in (names := _released_names().get(module, {})):
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    if (home := names[name]) is None:
        return _Record
    if name in _MERGED:
        return type(name, (_Merged,), {"tag": home, "added": _MERGED[name]})
    return pkgutil.resolve_name(home) if ":" in home else class_of(home)


class _GoneModules(MetaPathFinder, Loader):
    """Stands in for a released module or folder that Python's own finders no longer find."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name.startswith("prodfn.") and any(
            f"{module}.".startswith(f"{name}.") for module in _released_names()
        ):
            return ModuleSpec(name, self, is_package=True)
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_released, module.__name__)


def answer_for_released_names() -> None:
    """Let each loaded module of ours answer for the names that a release had in it."""
    for name, module in list(sys.modules.items()):
        if name.startswith("prodfn."):
            vars(module).setdefault("__getattr__", partial(_released, name))


sys.meta_path.append(_GoneModules())

# Checkpoints

# The format in which each change came that alters a job's draws or what it saves.
CHECKPOINT_CHANGES = {
    "recorded start": 2,
    "draws by rank": 3,
    "oriented whitening": 3,
    "tolerant fingerprints": 3,
}
# What a stage of the earliest checkpoints did not record, and so cannot be checked by.
UNRECORDED = {"Groups": ("the estimator", "the options", "the columns", "the labels", "the stocks")}

# Migrations. Each fills in what its kind of object lacked in some release.

_BY_TAG: dict[str, Callable[[Fields], Fields]] = {}


def _migrates(*tags: str) -> Callable[[Callable[[Fields], Fields]], None]:
    return lambda migration: _BY_TAG.update(dict.fromkeys(tags, migration))


def _fields_of(state: Fields) -> Fields:
    return dict(state["fields"] if "format_version" in state else state)


def _migrated(blank: Stored, state: Fields) -> Fields:
    """Apply the migration of each of an object's classes, from the base up."""
    fields = {name: _in_parts(value) for name, value in _fields_of(state).items()}
    for kind in reversed(type(blank).__mro__):
        if (tag := vars(kind).get("_tag")) in _BY_TAG:
            fields = _BY_TAG[tag](fields)
    return fields


MIGRATIONS.append(_migrated)


def _built(tag: str, **fields: Any) -> Any:
    built = object.__new__(class_of(tag))
    vars(built).update(fields)
    return built


def _without(fields: Mapping[str, Any], *names: str) -> Fields:
    return {name: value for name, value in fields.items() if name not in names}


# Warnings were plain text, which quoted single firms only in these forms. A name may itself hold
# stops and parentheses.

_TEXT = r"""(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
_NUMBER = r"-?(?:[\d,]*\d(?:\.\d+)?(?:e[-+]\d+)?|inf)"
_PARENTHESIS = rf"""\((?:{_TEXT}|[^()'"]|\((?:{_TEXT}|[^()'"]|\([^()]*\))*\))*\)"""
_OF_SINGLE_FIRMS = (
    rf"(?:(?<=\d row)|(?<=\d rows)|(?<= of the frame)) {_PARENTHESIS}"
    rf"| (?=\(rows ){_PARENTHESIS}"
    rf"|, as at {_NUMBER} where the median is {_NUMBER}"
    rf"|(?<=leading zeros), such as (?:{_TEXT}|, | and \d+ more)+"
    rf"| runs (?:only )?from {_NUMBER} to {_NUMBER}"
    rf"|, and it reaches {_NUMBER}"
)


def _parsed(text: str, kind: type[ProdfnWarning] = ProdfnWarning) -> ProdfnWarning:
    source, text = re.split(r"^(?:The ([\w ]+?) behind this warned: )?", text)[-2:]
    rows = [each.strip(", ") for each in re.findall(_OF_SINGLE_FIRMS, text)]
    return kind(re.sub(_OF_SINGLE_FIRMS, "", text), rows=rows, source=source or "")


def _in_parts(value: Any) -> Any:
    if type(value) in (tuple, list) and value and isinstance(value[0], ProdfnWarning):
        return type(value)(_parsed(each.args[0], type(each)) for each in value)
    return value


def stored_failure(outcome: Any) -> Any:
    """Return a group's results, or its error, which was once stored as text."""
    return _parsed(outcome) if isinstance(outcome, str) else outcome


# Data


@_migrates("panel")
def _panel(fields: Fields) -> Fields:
    return {"firm_columns": (fields["firm"],), "_given_step": fields["step"]} | fields


@_migrates("sample")
def _sample(fields: Fields) -> Fields:
    return {"present": fields["rows"]} | fields


@_migrates("row_keys")
def _row_keys(fields: Fields) -> Fields:
    return {"output": fields.get("witness")} | _without(fields, "witness")


# Results of production functions


@_migrates("description")
def _description(fields: Fields) -> Fields:
    roles = fields["roles"]
    named = roles.get("State inputs", "").split(", ")
    state = tuple(name for name in fields["inputs"] if str(name) in named)
    # Nobody counted the firms behind each control, so its coefficient may not be exported.
    controls = {role.removeprefix("Control "): 0 for role in roles if role.startswith("Control ")}
    support = _built("support", firms=fields["n_firms"], top_two=np.nan, by_column=controls)
    return {"state": state} | fields | {"support": fields.get("support") or support}


@_migrates("results")
def _results(fields: Fields) -> Fields:
    """Find the period effects, where only the sum of all the controls' effects was kept."""
    fields = {"_refusals": {}, "_slopes": _slopes(fields)} | fields
    series, description, keys = fields["_series"], fields["_description"], fields.get("row_keys")
    time = description.lag.partition(" in ")[2].partition(" (")[0].partition(", read as")[0]
    time = time if keys is None else keys.names[-1]
    controls = [role for role in description.roles if role.startswith("Control ")]
    if "period_effects" in series or "control_effects" not in series:
        return fields
    if f"Control {time}" not in controls:
        return fields
    effects = series["control_effects"]
    if keys is not None or time in effects.index.names:
        periods = keys.labels[-1] if keys else effects.index.get_level_values(time)
        means = effects.groupby(pd.factorize(pd.Series(periods))[0]).transform("mean")
        effects = means.where(effects.notna())
    elif len(controls) > 1:
        reason = (
            "These results were saved without their periods, so their period effects cannot be "
            "told from the other controls'. Use tfp(period_effects=False), or fit again."
        )
        return fields | {"_refusals": {"period_effects": reason}}
    if "_industry_output" in fields:  # the revenue equation's productivity is in units of output
        inference = fields["_inference"]
        effects = effects / (
            1 - inference.values[inference.names.index(fields["_industry_output"])]
        )
    return fields | {"_series": series.assign(period_effects=effects.to_numpy())}


def _slopes(fields: Fields) -> Fields:
    """Return the derivatives of the elasticities, for which a translog had a class of its own."""
    inputs, slopes = fields["_description"].inputs, dict[Any, Any]()
    for i, name in enumerate(inputs if "centred 0" in fields["_series"] else ()):
        slopes[name] = {name: (1.0, 0.0, "centred 0")}
        for j in range(len(inputs)):
            product = f"{name}^2" if i == j else f"{inputs[min(i, j)]}*{inputs[max(i, j)]}"
            slopes[name][product] = 0.0, 1.0 + (i == j), f"centred {j}"
    return slopes


@_migrates("labour_augmenting_results")
def _labour_augmenting_results(fields: Fields) -> Fields:
    labour, materials, *states = fields["_description"].inputs
    slopes = {name: {name: (1.0, 0.0, "share")} for name in states}
    slopes[labour] = {"flexible returns": (1.0, -1.0, "share")}
    slopes[materials] = {"flexible returns": (0.0, 1.0, "share")}
    return fields | {"_slopes": slopes, "_keeps_shock": True}


@_migrates("proxy_results")
def _proxy_results(fields: Fields) -> Fields:
    return {"takes_prices": fields["_description"].method == "Gandhi-Navarro-Rivers"} | fields


# Models

# Old models kept what a fit had built. Those caches, and what is now derived, are dropped.
_CACHES = (
    *(
        "_basis_columns",
        "_bills",
        "_capital",
        "_centred",
        "_early_inputs",
        "_estimate",
        "_function",
    ),
    *("_first_regression", "_hooks", "_is_twin", "_kind", "_late_inputs", "_layout", "_mean"),
    *(
        "_mean_estimate",
        "_own_layout",
        "_pairs",
        "_point",
        "_polynomial_law",
        "_printed",
        "_probit",
    ),
    *("_products", "_record", "_regression", "_regression_beside_effects", "_stacked", "_system"),
    "_widening",
)


@_migrates("estimator")
def _estimator(fields: Fields) -> Fields:
    added = {"weights": None, "_numbers": (), "_read_warnings": (), "_arguments": None}
    return added | _without(fields, *_CACHES)


_BEST_FIT = IdentificationWarning(
    "This model was stored with choose='best_fit', which is gone, so the usual rule chose among "
    "its solutions.",
    remedy="To have another row of `roots`, build the model with near=.",
)


@_migrates("proxy_options")
def _proxy_options(fields: Fields) -> Fields:
    proxies = (fields["proxy"], *fields.get("more_proxies", ()))
    added = {"proxies": proxies, "other_states": (), "time_varying": False}
    return added | _without(fields, "proxy", "more_proxies")


@_migrates("proxy_specification")
def _proxy_specification(fields: Fields) -> Fields:
    options = dict(vars(fields["options"]))
    fields = fields | {"options": _built("proxy_options", **_without(options, "choose"))}
    return _without_choose(fields, options.get("choose"))


@_migrates("gnr")
def _gnr(fields: Fields) -> Fields:
    controls = _built("controls", stages={}, categories=frozenset())
    added = {"controls": controls, "motion_variables": (), "near": None, "extra_terms": ()}
    return _without_choose(added | fields, fields.get("choose"))


def _without_choose(fields: Fields, rule: str | None) -> Fields:
    warnings = (*fields["_read_warnings"], *[_BEST_FIT] * (rule == "best_fit"))
    return _without(fields, "choose") | {"_read_warnings": warnings}


@_migrates("quantile_estimator")
def _quantile_estimator(fields: Fields) -> Fields:
    return _without(fields, "_columns")


@_migrates("dynamic_options")
def _dynamic_options(fields: Fields) -> Fields:
    return {"predetermined": (), "controls": (), "instruments": (), "centre": False} | fields


# Each model keeps the standard errors that it had.
_migrates("blundell_bond")(lambda fields: {"allow_for_bias": False} | fields)
_migrates("wooldridge")(lambda fields: {"allow_for_bias": True, "variant": "system"} | fields)
_migrates("revenue")(lambda fields: {"_labour_share": np.nan} | fields)


# Analysis


@_migrates("fit_column")
def _fit_column(fields: Fields) -> Fields:
    warnings = (_parsed(text).replace(rows=()) for text in fields.get("warnings", ()))
    return fields | {"warnings": tuple(warnings)}


@_migrates("group_results")
def _group_results(fields: Fields) -> Fields:
    fits, windows = [*map(stored_failure, fields["_fits"])], fields.get("_windows")
    windows = fields["_labels"].names[-1] == "first_period" if windows is None else windows
    added: Fields = {"_keys": None, "_dropped": (), "_lag": "", "warnings": ()}
    if "warnings" not in fields and any(isinstance(x, Warning) or x.warnings for x in fits):
        text = "Some groups failed or gave a warning."
        added["warnings"] = (IdentificationWarning(text, remedy="See `status` for the causes."),)
    return added | _without(fields, "_windows") | {"_fits": fits, "_has_windows": windows}


@_migrates("markups")
def _markups(fields: Fields) -> Fields:
    if "_periods" in fields:
        return fields
    codes, labels = pd.factorize(fields["_rows"]["period"], sort=True)
    return {"_rows": fields["_rows"].assign(period=codes, group=0, weight=1.0), "_periods": labels}


# Dynamic models


@_migrates("discrete_problem")
def _discrete_problem(fields: Fields) -> Fields:
    """Drop the tables of the game. The earliest problems knew no covariates or types."""
    if "covariates" not in fields:
        markets, choices = fields["_markets"], fields["_game"].rules.bars.shape[-2]
        markets.__dict__.update(
            profiles=np.ravel_multi_index(markets.actions, (choices,) * len(markets.actions)),
            unseen=np.zeros(1, dtype=int),
            covariates=np.empty((1, 0)),
            group=np.zeros(markets.market.max() + 1, dtype=int),
        )
        fields |= {"covariates": (), "hidden": None, "types": 1, "_parameters": fields["names"]}
    caches = "names", "_game", "_refusal", "_of_one_type", "_doubts", "_data_warnings"
    return _without(fields, *caches)


_migrates("ladder_problem")(lambda fields: _without(fields, "_forward"))


def learning_simulator(*arguments: Any) -> Any:
    """Stand for the function of which `learning_problem` gave a partial."""
    return class_of("learning_simulator")(*arguments[:-2])(*arguments[-2:])


def discrete_simulator(*arguments: Any) -> Any:
    """Stand for the function of which `DiscreteProblem.moment_problem` gave a partial."""
    return class_of("discrete_simulator")(*arguments[:-2])(*arguments[-2:])


@_migrates("rd_results")
def _rd_results(fields: Fields) -> Fields:
    """Take over the fit of the moments, which these results only wrapped."""
    return _without(vars(fields["estimates"]), "_chains", "_diagnostics") | fields


@_migrates("rd_problem")
def _rd_problem(fields: Fields) -> Fields:
    if "_states" in fields:
        return fields
    if "_route" in fields:
        states = class_of("hidden_states")(
            fields["_route"], fields["ladder"], fields.get("_first_doubts", ())
        )
    else:
        states = class_of("known_states")(fields["_grids_from_data"])
    kept = _without(fields, "_route", "_first_doubts", "_grids_from_data")
    return {"ladder": None} | kept | {"_states": states}
