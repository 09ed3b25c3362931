"""Codecs of the parts of a model and of its fit."""

from typing import Any

from moemodels.design.rows import Origin, Response, Rows
from moemodels.experts.base import Expert
from moemodels.experts.counts import ZeroTruncated
from moemodels.experts.links import Relinked
from moemodels.experts.mixed import MixedGaussian
from moemodels.experts.multivariate import MultivariateGaussian, MultivariateT
from moemodels.experts.registry import EXPERTS
from moemodels.gates.registry import GATES
from moemodels.gates.tree import TreeGate
from moemodels.inference.covariance import Covariance
from moemodels.inference.record import FitRecord
from moemodels.likelihood.sources import DataSummary
from moemodels.likelihood.structure import Specification
from moemodels.storage.code import join_instance, split_instance
from moemodels.storage.codec import CannotLoad, Codec, init_fields, record

# The names under which files know the package's own experts and gates. One may be added, but never changed.
BUILT_IN: dict[str, dict[str, Any]] = {
    "expert": {
        **{name: kind for name, kind in EXPERTS.items() if isinstance(kind, type)},
        "mixed_gaussian": MixedGaussian,
        "multivariate_gaussian": MultivariateGaussian,
        "multivariate_t": MultivariateT,
        "relinked": Relinked,
        "zero_truncated": ZeroTruncated,
    },
    "gate": {**GATES, "tree": TreeGate},
}


def _by_name(tag: str) -> Codec:
    """They are dataclasses, whose fields are their options."""
    kinds = BUILT_IN[tag]
    names = {kind: name for name, kind in kinds.items()}

    def split(value: Any) -> dict[str, Any]:
        return {"name": names[type(value)], "options": init_fields(value)}

    def join(name: str, options: dict[str, Any]) -> Any:
        if name not in kinds:
            raise CannotLoad(f"This release of moemodels has no {name!r} {tag}. Upgrade it.")
        return kinds[name](**options)

    return Codec(tag, lambda value: type(value) in names, split, join, shared=True)


CODECS = [
    _by_name("expert"),
    _by_name("gate"),
    Codec("own_expert", Expert, split_instance, join_instance, shared=True),
    record("specification", Specification),
    record("data_summary", DataSummary),
    record("response", Response),
    record("rows", Rows),
    record("origin", Origin),
    record("fit", FitRecord),
    record("covariance", Covariance),
]
