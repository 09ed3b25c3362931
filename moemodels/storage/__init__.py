"""Saving and loading."""

from typing import Any


def restore(state: dict[str, Any]) -> Any:
    """Every pickle calls this function by name, so it may never move."""
    from moemodels.storage.state import from_state

    return from_state(state)
