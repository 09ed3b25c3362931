"""Modules, functions and classes, which are saved by name; and the users' objects that are built from them."""

import enum
import importlib
import sys
from dataclasses import dataclass
from functools import reduce
from types import ModuleType
from typing import Any

import numpy as np
import patsy
from scipy import stats

from moemodels.storage.codec import CannotLoad, Codec


@dataclass(frozen=True)
class Named:
    """A value that `load(..., eval_env=)` can supply under this name, if it is code or cannot be saved."""

    name: str
    value: Any


def import_path(value: Any) -> tuple[str, str] | None:
    """The module and the name that give this very object. The shortest path wins, since private modules move."""
    if isinstance(value, ModuleType):
        return (value.__name__, "") if sys.modules.get(value.__name__) is value else None
    names = [getattr(value, key, None) for key in ("__qualname__", "__name__", "name")]
    parts = str(getattr(value, "__module__", "")).split(".")
    modules = [".".join(parts[:end]) for end in range(1, len(parts) + 1)]
    for module in ["numpy", "scipy.special", *modules] if isinstance(value, np.ufunc) else modules:
        for name in names:
            if isinstance(name, str) and name and module in sys.modules:
                found: Any = sys.modules[module]
                for key in name.split("."):
                    found = getattr(found, key, None)
                if found is value:
                    return module, name
    return None


def imported(module: str, name: str) -> Any:
    try:
        return reduce(getattr, filter(None, name.split(".")), importlib.import_module(module))
    except (ImportError, AttributeError) as error:
        raise CannotLoad(f"{'.'.join(filter(None, [module, name]))} cannot be imported ({error})") from error


def class_of(value: Any) -> Named:
    return Named(type(value).__name__, type(value))


def split_instance(value: Any) -> dict[str, Any]:
    return {"kind": class_of(value), "state": object.__getstate__(value) if _is_patsys(value) else value.__getstate__()}


def join_instance(kind: Any, state: Any) -> Any:
    """As pickle does it, without calling the constructor."""
    value = kind.__new__(kind)
    if hasattr(value, "__setstate__"):
        value.__setstate__(state)
        return value
    for part in state if isinstance(state, tuple) else [state]:  # a tuple holds the slots too
        for name, attribute in (part or {}).items():
            object.__setattr__(value, name, attribute)
    return value


def _is_patsys(value: Any) -> bool:
    """patsy's objects refuse to give their state."""
    return getattr(type(value).__getstate__, "__module__", "").startswith("patsy.")


def _is_scipy_law(value: Any) -> bool:
    family = getattr(value, "dist", None) if isinstance(value, stats.distributions.rv_frozen) else None
    return family is not None and type(getattr(stats, str(family.name), None)) is type(family)


def _is_wrapped_transform(value: Any) -> bool:
    return hasattr(value, "__patsy_stateful_transform__") and import_path(value) is None


CODECS = [
    Codec(
        "enum", enum.Enum, lambda value: {"kind": class_of(value), "name": value.name}, lambda kind, name: kind[name]
    ),
    Codec(
        "distribution",
        _is_scipy_law,
        lambda law: {"name": law.dist.name, "args": list(law.args), "keywords": law.kwds},
        lambda name, args, keywords: getattr(stats, name)(*args, **keywords),
    ),
    Codec(
        "stateful_transform",
        _is_wrapped_transform,
        lambda value: {"kind": value.__patsy_stateful_transform__},
        lambda kind: patsy.stateful_transform(kind),
    ),
    Codec("contrast", lambda value: hasattr(type(value), "code_without_intercept"), split_instance, join_instance),
]
