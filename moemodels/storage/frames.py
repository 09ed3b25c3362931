"""Codecs of pandas' scalars, columns, indexes and tables."""

from typing import Any

import numpy as np
import pandas as pd

from moemodels._types import Array
from moemodels.storage.codec import Codec, attributes

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def stored(column: pd.Series | pd.Index) -> Any:
    """The values, as a NumPy array where their dtype is NumPy's."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _series(values: Any, index: Any = None, name: Any = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name)  # with the dtype given, pandas infers none from objects


def _split_offset(offset: Any) -> dict[str, Any]:
    """By class, since the abbreviations ("M", "ME") change between releases of pandas."""
    options = {key: value for key, value in offset.kwds.items() if key != "calendar"}  # its holidays are listed too
    return {"name": type(offset).__name__, "n": offset.n, "normalize": offset.normalize, "options": options}


def _join_offset(name: str, n: int, normalize: bool, options: dict[str, Any]) -> Any:
    return getattr(pd.offsets, name)(n, normalize, **options)


def _in_zone(utc: Any, zone: Any) -> Any:
    """By name where there is one, so that pandas picks the same time zone library as for the user's other data."""
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(getattr(zone, "key", zone))


def _join_timestamp(utc: np.datetime64, zone: Any) -> pd.Timestamp:
    return _in_zone(pd.Timestamp(utc), zone)


def _split_masked(values: Any) -> dict[str, Array]:
    dtype = values.dtype.numpy_dtype
    return {"values": values.to_numpy(dtype, na_value=dtype.type(0)), "missing": values.isna()}


def _join_masked(values: Array, missing: Array) -> Any:
    return _MASKED[{"f": 1, "b": 2}.get(values.dtype.kind, 0)](values, missing)


def _split_extension(values: Any) -> dict[str, Any]:
    items = np.array(values.astype(object), dtype=object)
    items[np.asarray(values.isna())] = None
    return {"dtype": str(values.dtype), "items": items}


def _join_extension(dtype: str, items: Array) -> Any:
    """Text and Arrow columns. A dtype that this installation cannot build gives way to pandas' own choice."""
    if dtype != "str":  # which before pandas 3 would turn None into "None"
        try:
            return pd.array(items, dtype=dtype)
        except (TypeError, ValueError, ImportError, NotImplementedError):
            pass
    return stored(pd.Series(items.tolist()))


def _split_index(index: pd.Index) -> dict[str, Any]:
    freq = index.freq if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else None
    return {"values": stored(index), "name": index.name, "freq": freq}


def _join_index(values: Any, name: Any, freq: Any) -> pd.Index:
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    return index if freq is None else type(index)(index, freq=freq)


def _split_frame(frame: pd.DataFrame) -> dict[str, Any]:
    return {"index": frame.index, "columns": frame.columns, "values": [stored(column) for _, column in frame.items()]}


def _join_frame(index: pd.Index, columns: pd.Index, values: list[Any]) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, values))), index=pd.RangeIndex(len(index)))
    frame.index, frame.columns = index, columns
    return frame


CODECS = [
    Codec("na", lambda value: value is pd.NA, lambda _: {}, lambda: pd.NA),
    Codec("nat", lambda value: value is pd.NaT, lambda _: {}, lambda: pd.NaT),
    Codec("timestamp", pd.Timestamp, lambda value: {"utc": value.to_datetime64(), "zone": value.tz}, _join_timestamp),
    Codec("duration", pd.Timedelta, lambda value: {"value": value.to_timedelta64()}, pd.Timedelta),
    Codec("period", pd.Period, lambda value: {"ordinal": value.ordinal, "freq": value.freq}, pd.Period),
    attributes("interval", pd.Interval, "left", "right", "closed"),
    Codec("frequency", pd.offsets.BaseOffset, _split_offset, _join_offset),
    Codec(
        "categorical_column",
        pd.Categorical,
        lambda values: {"codes": values.codes, "categories": values.categories, "ordered": values.ordered},
        pd.Categorical.from_codes,
    ),
    Codec(
        "zoned_column",
        lambda values: isinstance(values, pd.arrays.DatetimeArray) and values.tz is not None,
        lambda values: {"utc": values.tz_convert(None).to_numpy(), "zone": values.tz},
        lambda utc, zone: _in_zone(pd.DatetimeIndex(utc), zone).array,
    ),
    Codec(
        "period_column",
        pd.arrays.PeriodArray,
        lambda values: {"ordinals": values.asi8, "freq": values.freq},
        lambda ordinals, freq: pd.arrays.PeriodArray(ordinals, dtype=pd.PeriodDtype(freq)),
    ),
    Codec(
        "interval_column",
        pd.arrays.IntervalArray,
        lambda values: {"left": values.left, "right": values.right, "closed": values.closed},
        pd.arrays.IntervalArray.from_arrays,
    ),
    Codec("masked_column", lambda values: isinstance(values, _MASKED), _split_masked, _join_masked),
    Codec("other_column", pd.api.extensions.ExtensionArray, _split_extension, _join_extension),
    Codec(
        "range_index",
        pd.RangeIndex,
        lambda index: {"start": index.start, "stop": index.stop, "step": index.step, "name": index.name},
        pd.RangeIndex,
    ),
    Codec(
        "multi_index",
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        pd.MultiIndex,
        shared=True,
    ),
    Codec("index", pd.Index, _split_index, _join_index, shared=True),
    Codec("series", pd.Series, lambda s: {"values": stored(s), "index": s.index, "name": s.name}, _series),
    Codec("frame", pd.DataFrame, _split_frame, _join_frame, shared=True),
]
