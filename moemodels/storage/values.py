"""Codecs of Python's and NumPy's own values."""

import datetime
import decimal
import fractions
import uuid
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from moemodels._types import Array
from moemodels.storage.codec import Codec, Unsaveable, attributes


def object_array(items: list[Any], shape: Any = -1) -> Array:
    """Unlike `np.array`, this leaves items that are tuples whole."""
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _is_array_of(value: Any, dtype: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.type is dtype


def _split_long(value: Array) -> dict[str, Array]:
    """Long doubles, in which patsy keeps its means, differ between processors. A sum of two doubles does not."""
    high = value.astype(float)
    with np.errstate(invalid="ignore"):
        return {"high": high, "low": np.asarray(np.where(np.isfinite(high), value - high, 0), dtype=float)}


def _split_scalar(value: Any) -> dict[str, Any]:
    if value.dtype.kind not in "biufmMUS":
        raise Unsaveable(f"a NumPy {value.dtype} has no plain form")
    item = value.astype(np.int64).item() if value.dtype.kind in "mM" else value.item()
    return {"dtype": value.dtype.str, "item": item}


def _split_zone(zone: Any) -> dict[str, Any]:
    # The attributes of zoneinfo, pytz and dateutil, in turn.
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    name = name or getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]
    if name and not name.startswith("/"):
        return {"name": name, "offset": None}
    if zone.utcoffset(None) is None:
        raise Unsaveable(f"the time zone {zone!r} has no name")
    return {"name": None, "offset": zone.utcoffset(None)}


def _split_clock_time(value: Any) -> dict[str, Any]:
    return {"text": value.replace(tzinfo=None).isoformat(), "zone": value.tzinfo, "fold": value.fold}


def _clock_time(tag: str, kind: Any) -> Codec:
    return Codec(
        tag, kind, _split_clock_time, lambda text, zone, fold: kind.fromisoformat(text).replace(tzinfo=zone, fold=fold)
    )


def _as_text(tag: str, kind: type) -> Codec:
    return Codec(tag, kind, lambda value: {"text": str(value)}, lambda text: kind(text))


def _collection(kind: type) -> Codec:
    return Codec(kind.__name__, kind, lambda value: {"items": list(value)}, lambda items: kind(items))


CODECS = [
    _collection(tuple),
    Codec(
        "dict",
        Mapping,
        lambda value: {"keys": list(value), "values": list(value.values())},
        lambda keys, values: dict(zip(keys, values, strict=True)),
    ),
    Codec(
        "long_scalar",
        np.longdouble,
        lambda value: _split_long(np.asarray(value)),
        lambda high, low: np.longdouble(high) + np.longdouble(low),
    ),
    Codec("scalar", np.generic, _split_scalar, lambda dtype, item: np.array(item).astype(dtype)[()]),
    _as_text("float", float),  # JSON has no infinity and no NaN
    Codec(
        "long_array",
        lambda value: _is_array_of(value, np.longdouble),
        _split_long,
        lambda high, low: high.astype(np.longdouble) + low,
    ),
    Codec(
        "object_array",
        lambda value: _is_array_of(value, np.object_),
        lambda value: {"items": value.ravel().tolist(), "shape": list(value.shape)},
        object_array,
    ),
    _collection(set),
    _collection(frozenset),
    attributes("range", range, "start", "stop", "step"),
    attributes("slice", slice, "start", "stop", "step"),
    attributes("complex", complex, "real", "imag"),
    Codec("bytes", bytes, lambda value: {"hex": value.hex()}, lambda hex: bytes.fromhex(hex)),
    _as_text("decimal", decimal.Decimal),
    _as_text("fraction", fractions.Fraction),
    _as_text("uuid", uuid.UUID),
    _clock_time("datetime", datetime.datetime),
    _clock_time("time", datetime.time),
    attributes("date", datetime.date, "year", "month", "day"),
    attributes("timedelta", datetime.timedelta, "days", "seconds", "microseconds"),
    Codec(
        "zone",
        datetime.tzinfo,
        _split_zone,
        lambda name, offset: zoneinfo.ZoneInfo(name) if name else datetime.timezone(offset),
    ),
]
