"""The base class of everything that has `save`."""

from dataclasses import fields
from typing import Any, Self

KINDS: dict[str, type["Saveable"]] = {}


class Saveable:
    """Gives `save`, `load`, pickling and copying, all through one state of plain data.

    Declare a subclass as ``class Posterior(Saveable, saved_as="posterior")``. That name and the keys of `_saved`
    go into files, so they may never change. A dataclass needs nothing more; other classes override `_saved` and
    `_restored`. Values may be plain Python, NumPy or pandas, or other objects of this kind.
    """

    def __init_subclass__(cls, saved_as: str | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if saved_as is not None:
            KINDS[saved_as] = cls

    def _saved(self: Any) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self) if field.init}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved)

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write a file that `moemodels.load` opens, in this release and every later one.

        Parameters
        ----------
        fname : str, path or binary file
            A file already at that path is replaced only once the new one is complete.
        remove_data : bool
            Leave the rows out of the file. The object itself keeps them.
        """
        from moemodels.storage.files import save

        save(self, fname, remove_data)

    @classmethod
    def load(cls, fname: Any, *, eval_env: Any = None) -> Self:
        """`moemodels.load`, for a file that must hold an object of this class."""
        from moemodels.storage.files import load

        loaded = load(fname, eval_env=eval_env)
        if not isinstance(loaded, cls):
            raise TypeError(f"The file holds a {type(loaded).__name__}, not a {cls.__name__}. Use moemodels.load.")
        return loaded

    def __reduce__(self) -> tuple[Any, ...]:
        from moemodels.storage import restore
        from moemodels.storage.state import state_of

        return restore, (state_of(self, for_pickle=True),)
