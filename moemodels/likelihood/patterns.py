"""Parameter names with wildcards."""

import re
from collections.abc import Sequence


def matching(pattern: str, names: Sequence[str]) -> tuple[list[str], list[str]]:
    """The names that a pattern matches as they are or, failing that, on their natural scale (without `log_`).

    Only * is special, since brackets are common in names. A pattern that is itself a name is literal.
    """
    if pattern in names:
        return [pattern], []
    regex = re.compile(".*".join(map(re.escape, pattern.split("*"))))
    natural = [name for name in names if ":log_" in name and regex.fullmatch(name.replace(":log_", ":", 1))]
    direct = [name for name in names if regex.fullmatch(name)]
    # "*sigma" spells the natural name out, although its * could also stand for "log_".
    if natural and set(direct) <= set(natural) and not (direct and pattern.endswith("*")):
        return [], natural
    return direct, []
