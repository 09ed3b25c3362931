"""Codecs of the parts of a model and of its fit."""

import inspect
from collections.abc import Iterator
from dataclasses import is_dataclass
from typing import Any

from moemodels.design.rows import Origin, Response, Rows
from moemodels.experts.base import Expert
from moemodels.gates.base import Gate
from moemodels.inference.covariance import Covariance
from moemodels.inference.record import FitRecord
from moemodels.likelihood.sources import DataSummary
from moemodels.likelihood.structure import Specification
from moemodels.storage.code import join_instance, split_instance
from moemodels.storage.codec import CannotLoad, Codec, init_fields, record


def _descendants(base: type) -> Iterator[type]:
    for kind in base.__subclasses__():
        yield kind
        yield from _descendants(kind)


def _stable_name(kind: type) -> str:
    name = vars(kind).get("name")
    return name if isinstance(name, str) and name else kind.__name__.lower()


def built_in(base: type) -> dict[str, type]:
    """The package's own experts, or gates, under the names that files know them by."""
    found: dict[str, type] = {}
    for kind in _descendants(base):
        if kind.__module__.startswith("moemodels.") and is_dataclass(kind) and not inspect.isabstract(kind):
            found.setdefault(_stable_name(kind), kind)
    return found


def _by_name(tag: str, base: type) -> Codec:
    def accepts(value: Any) -> bool:
        return isinstance(value, base) and type(value) in built_in(base).values()

    def join(name: str, options: dict[str, Any]) -> Any:
        if name not in built_in(base):
            raise CannotLoad(f"This release of moemodels has no {name!r} {tag}. Upgrade it.")
        return built_in(base)[name](**options)

    return Codec(tag, accepts, lambda v: {"name": _stable_name(type(v)), "options": init_fields(v)}, join, shared=True)


CODECS = [
    _by_name("expert", Expert),
    _by_name("gate", Gate),
    Codec("own_expert", Expert, split_instance, join_instance, shared=True),
    record("specification", Specification),
    record("data_summary", DataSummary),
    record("response", Response),
    record("rows", Rows),
    record("origin", Origin),
    record("fit", FitRecord),
    record("covariance", Covariance),
]
