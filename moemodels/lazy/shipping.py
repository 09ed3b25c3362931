"""Work for other processes, as bytes.

patsy refuses to pickle its objects, because it promises no format across versions. A driver and its workers run one
version, and these bytes are never stored, so here the objects are copied attribute by attribute.
"""

import io
import pickle
from collections.abc import Collection
from typing import Any

import patsy
import patsy.builtins

from moemodels.errors import import_optional

cloudpickle: Any = import_optional("cloudpickle", "dask")


class _Pickler(cloudpickle.Pickler):
    columns: Collection[str] = ()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, patsy.EvalEnvironment):
            # A column hides the caller's variable of the same name, which may be as large as the data.
            spaces = [{k: v for k, v in space.items() if k not in self.columns} for space in obj._namespaces]
            return patsy.EvalEnvironment, (spaces, obj.flags)
        if not isinstance(obj, type) and getattr(type(obj), "__getstate__", None) is patsy.util.no_pickling:
            return object.__new__, (type(obj),), vars(obj)
        if callable(obj) and hasattr(obj, "__patsy_stateful_transform__"):
            for name in patsy.builtins.__all__:
                if getattr(patsy.builtins, name) is obj:
                    return getattr, (patsy.builtins, name)
        return super().reducer_override(obj)


def pack(work: Any, columns: Collection[str] = ()) -> bytes:
    """Bytes for `pickle.loads`. `columns` are the names that formulas find in the data."""
    stream = io.BytesIO()
    pickler = _Pickler(stream)
    pickler.columns = columns
    try:
        pickler.dump(work)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"Dask must send the model to its workers, but a function or object that it uses cannot be pickled: {error}"
        ) from error
    return stream.getvalue()
