"""How everything pickles: through `restore`, as a tag, a version and plain data.

A pickle names no class of ours and no part of pyarrow, so the code can move and the file opens
anywhere. The path of `restore`, the tags and the names of stored fields are the format.
"""

import copyreg
import importlib
import pkgutil
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from prodfn.core import errors
from prodfn.core.errors import FormatError, ProdfnWarning

Class = TypeVar("Class", bound=type)

# Raise this whenever a stored field changes, and write the migration in `legacy.py`.
VERSION = 6

CLASSES: dict[str, type] = {
    "warning": ProdfnWarning,
    "convergence_warning": errors.ConvergenceWarning,
    "data_warning": errors.DataWarning,
    "identification_warning": errors.IdentificationWarning,
    "inference_warning": errors.InferenceWarning,
}
# Each takes an object and the state that an earlier version stored, and returns today's fields.
MIGRATIONS: list[Callable[[Any, dict[str, Any]], dict[str, Any]]] = []


class Stored:
    """Pickles its attributes, but for cached ones. Each class of ours states a `tag`."""

    _tag: ClassVar[str]

    def __init_subclass__(cls, tag: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if tag is not None:
            cls._tag, CLASSES[tag] = tag, cls

    def __getstate__(self) -> dict[str, Any]:
        return uncached(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _reduced(self, self._tag, self.__getstate__())

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Versions before 6 did not pass through `restore`.
        if vars(self).pop("_version", 0) < VERSION:
            for migrate in MIGRATIONS:
                state = migrate(self, state)
        vars(self).update(state)

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(uncached(self))
        return copy


def stored_tuple(tag: str) -> Callable[[Class], Class]:
    """Give a tag to a NamedTuple, which cannot inherit from `Stored`."""

    def tagged(kind: Any) -> Any:
        kind.__reduce__ = lambda self: (restore, (tag, VERSION, portable(self._asdict())))
        kind.__copy__ = lambda self: self
        CLASSES[tag] = kind
        return kind

    return tagged


def uncached(holder: object) -> dict[str, Any]:
    """Return an object's attributes, without its cached properties."""
    return {
        name: value
        for name, value in vars(holder).items()
        if not isinstance(getattr(type(holder), name, None), cached_property)
    }


def restore(tag: str, version: int, detail: Any = None) -> Any:
    """Return the object that a pickle then fills. `detail` names a user's subclass, if any.

    For a tuple or a part of pandas, `detail` holds all of its data.
    """
    if version > VERSION:
        raise FormatError(
            f"This {tag.replace('_', ' ')} was stored in format {version}, and this release reads "
            f"formats up to {VERSION}. Upgrade prodfn."
        )
    if tag in _PANDAS:
        return _PANDAS[tag](**detail)
    if isinstance(detail, dict):
        return class_of(tag)(**detail)
    kind = (_users_class(detail) if detail else None) or class_of(tag)
    if issubclass(kind, ProdfnWarning):
        return kind.__new__(kind)
    if detail and kind is CLASSES[tag]:
        return Orphan(tag, version, detail)
    blank: Any = object.__new__(kind)
    vars(blank)["_version"] = version
    return blank


def class_of(tag: str) -> type[Any]:
    """Return the class that has this tag. The parts that need numba load only if it is theirs."""
    for package in ("prodfn.equilibrium", "prodfn.structural"):
        if tag not in CLASSES:
            importlib.import_module(package)
    if tag not in CLASSES:
        raise FormatError(f"This release has no {tag.replace('_', ' ')}. Upgrade prodfn.")
    return CLASSES[tag]


class Prepared:
    """A model's method that takes the model's caches along to a worker, to build them only once."""

    def __init__(self, method: Any) -> None:
        self.method = method

    def __call__(self, *arguments: Any) -> Any:
        """Call the method."""
        return self.method(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        model = self.method.__self__
        caches = {name: vars(model)[name] for name in vars(model).keys() - uncached(model).keys()}
        return _with_caches, (self.method, caches)


def _with_caches(method: Any, caches: dict[str, Any]) -> Any:
    vars(method.__self__).update(caches)
    return method


# Users' classes


class Orphan:
    """An object whose class is gone. It keeps its data, and refuses whatever would need code."""

    def __init__(self, tag: str, version: int, name: str) -> None:
        self._origin = tag, version, name

    def __reduce__(self) -> tuple[Any, ...]:
        fields = dict(vars(self))
        return restore, fields.pop("_origin"), portable(fields)

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_repr_", "_ipython_")):
            raise AttributeError(name)
        module, _, kind = self._origin[2].partition(":")
        raise FormatError(
            f"This needs your class {kind}, which was in the module {module!r} when the file was "
            "written. Define it there again, and then open the file anew."
        )

    def __repr__(self) -> str:
        return f"<{self._origin[2].partition(':')[2]}, whose class is not defined here>"


class _ClassReference(type):
    """Holds a user's class. pickle stores its name alone, so that a file opens without the class.

    cloudpickle stores it whole, as it does any class made at run time, and as workers need.
    """

    target: type


def _name_of(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _by_name(reference: _ClassReference) -> tuple[Any, ...]:
    name = _name_of(reference.target)
    # A class that has no findable name could never be opened, so pickle must refuse it.
    return (str, (name,)) if _users_class(name) else (tuple, ([reference.target],))


def _users_class(reference: Any) -> type | None:
    if isinstance(reference, _ClassReference):
        return reference.target
    if isinstance(reference, tuple):
        return reference[0]
    with suppress(ImportError, AttributeError, ValueError):
        return pkgutil.resolve_name(reference)
    return None


copyreg.pickle(_ClassReference, _by_name)


def _reduced(value: object, tag: str, fields: dict[str, Any]) -> tuple[Any, ...]:
    kind, header = type(value), (tag, VERSION)
    if kind is CLASSES[tag]:
        return restore, header, portable(fields)
    reference = _ClassReference("Reference", (), {"target": kind})
    return restore, (*header, reference), portable(fields)


# Plain data


class _Reduced:
    """Stands in a pickle's state for a value that would name a class of ours, or pyarrow."""

    def __init__(self, *reduction: Any) -> None:
        self.reduction = reduction

    def __reduce__(self) -> tuple[Any, ...]:
        return self.reduction


def portable(value: Any) -> Any:
    """Return what a pickle holds in place of a value."""
    if type(value) in (list, tuple):
        return type(value)(map(portable, value))
    if type(value) is dict:
        return {name: portable(each) for name, each in value.items()}
    if isinstance(value, ProdfnWarning):
        tags = {kind: tag for tag, kind in CLASSES.items()}
        tag = next(tags[kind] for kind in type(value).__mro__ if kind in tags)
        return _Reduced(*_reduced(value, tag, vars(value) | {"args": value.args}))
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index | pd.api.extensions.ExtensionArray):
        return _without_pyarrow(value)
    return value


def _without_pyarrow(value: Any) -> Any:
    """Take a part of pandas apart, if anything in it is text or comes from Arrow."""
    if not _needs_pyarrow(value):
        return value
    if isinstance(value, pd.DataFrame):
        arrays = [column.array for _, column in value.items()]
        tag, parts = "frame", {"arrays": arrays, "index": value.index, "columns": value.columns}
    elif isinstance(value, pd.Series):
        tag, parts = "series", {"array": value.array, "index": value.index, "name": value.name}
    elif isinstance(value, pd.MultiIndex):
        tag = "multi_index"
        parts = {"levels": [*value.levels], "codes": [*value.codes], "names": [*value.names]}
    elif isinstance(value, pd.Index):
        tag, parts = "index", {"data": value.array, "name": value.name}
    elif isinstance(value, pd.Categorical):
        tag = "categorical"
        parts = {"codes": value.codes, "categories": value.categories, "ordered": value.ordered}
    else:
        is_text = pd.api.types.is_string_dtype(value.dtype)
        codes, labels = pd.factorize(value) if is_text else (np.arange(len(value)), value)
        tag, parts = "labels", {"codes": codes.astype(np.int32), "labels": labels.tolist()}
        parts["is_nullable"] = value.dtype.na_value is pd.NA
    return _Reduced(restore, (tag, VERSION, portable(parts)))


def _needs_pyarrow(value: Any) -> bool:
    if isinstance(value, pd.DataFrame):
        return any(map(_needs_pyarrow, [value.index, value.columns, *value.dtypes]))
    if isinstance(value, pd.Series):
        return _needs_pyarrow(value.index) or _needs_pyarrow(value.dtype)
    if isinstance(value, pd.MultiIndex):
        return any(map(_needs_pyarrow, value.levels))
    dtype = getattr(value, "dtype", value)
    if isinstance(dtype, pd.CategoricalDtype):
        return _needs_pyarrow(dtype.categories)
    return isinstance(dtype, pd.StringDtype | pd.ArrowDtype)


def _labels(codes: Any, labels: list[Any], is_nullable: bool) -> Any:
    distinct = pd.Series(labels).convert_dtypes() if is_nullable else pd.Series(labels)
    return distinct.array.take(codes, allow_fill=True)


def _series(array: Any, index: pd.Index, name: Any = None) -> pd.Series:
    dtype = getattr(array.dtype, "numpy_dtype", None)
    return pd.Series(array, index, object if dtype == np.dtype(object) else None, name)


def _frame(arrays: list[Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    frame = pd.DataFrame({i: _series(array, rows) for i, array in enumerate(arrays)}, rows)
    frame.index, frame.columns = index, columns
    return frame


_PANDAS: dict[str, Callable[..., Any]] = {
    "categorical": pd.Categorical.from_codes,
    "frame": _frame,
    "index": pd.Index,
    "labels": _labels,
    "multi_index": pd.MultiIndex,
    "series": _series,
}
