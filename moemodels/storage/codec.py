"""How one kind of value is taken apart into named fields, and put together again."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any


class Unsaveable(TypeError):
    """A value has no form as plain data."""


class CannotLoad(ValueError):
    """A sound file needs something that this process lacks."""


@dataclass(frozen=True)
class Codec:
    """`tag` and the keys that `split` returns go into files, so they may never change.

    `split` may return any values that have codecs themselves, and `join` gets them back as keywords.
    """

    tag: str
    accepts: Any  # a class, or a test of a value
    split: Callable[[Any], dict[str, Any]]
    join: Callable[..., Any]
    shared: bool = False  # whether a value that occurs twice is stored once, and comes back as one object

    def matches(self, value: Any) -> bool:
        return isinstance(value, self.accepts) if isinstance(self.accepts, type) else self.accepts(value)


def init_fields(value: Any) -> dict[str, Any]:
    """The arguments that would build this dataclass again."""
    return {field.name: getattr(value, field.name) for field in fields(value) if field.init}


def record(tag: str, kind: type) -> Codec:
    """The codec of a dataclass."""
    return Codec(tag, kind, init_fields, kind, shared=True)


def attributes(tag: str, kind: type, *names: str) -> Codec:
    """The codec of a class whose constructor takes these attributes, in this order."""
    return Codec(
        tag, kind, lambda value: {n: getattr(value, n) for n in names}, lambda **saved: kind(*map(saved.get, names))
    )
