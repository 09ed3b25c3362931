"""What a tree of gates adds to a fit: probabilities by node, and the same model under another tree."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from moemodels._arguments import listed, whole_number
from moemodels.gates.base import Gate
from moemodels.gates.softmax import SoftmaxGate
from moemodels.gates.tree import TreeGate
from moemodels.inference.predictor import Predictor, labelled

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts


def require_tree(gate: Gate) -> TreeGate:
    if not isinstance(gate, TreeGate):
        raise ValueError("node_probs needs gate=TreeGate(...). For other gates use gate_probs or posterior_probs.")
    return gate


def node_probabilities(at: Predictor, rule: str, conditional: bool) -> pd.DataFrame:
    nodes = list(require_tree(at.structure.gate).root.walk())
    with np.errstate(all="ignore"):
        leaves = at.mixture().log_weights[0] if rule == "gate" else np.log(at.memberships(rule).T)
        reached = {node.path: special.logsumexp(leaves[node.leaves], axis=0) for node in nodes}
        values = np.exp([reached[node.path] - reached[node.path[:-1] if conditional else ()] for node in nodes[1:]])
    return labelled(at.rows, values.T, columns=[f"node{node.label}" for node in nodes[1:]])


def with_tree(model: "MixtureOfExperts", candidate: TreeGate | int) -> "MixtureOfExperts":
    """The model under another tree, or under a flat softmax of this many experts, on the designs that it has."""
    specification = model._structure.specification
    if specification.gate.joint:
        raise ValueError("Trees model the response alone, so they cannot be compared with a Gaussian gate.")
    gate: Gate
    if isinstance(candidate, TreeGate):
        gate, size = candidate, candidate.fixed_size
    else:
        gate, size = SoftmaxGate(), whole_number(candidate, "Each of candidates, unless it is a TreeGate,")
    known = getattr(model._design, "formulas", None) or dict.fromkeys(model._design.columns, "")
    wanted = gate.formulas(known.get("gate", "gate_formula")) if size > 1 else {}
    if lacking := [text for key, text in wanted.items() if known.get(key) != text]:
        raise ValueError(
            f"The candidate {candidate!r} needs the gate formula {listed(lacking)}, which the model lacks at that "
            "level. Give the model's own TreeGate the same level_formulas, or fit both and compare their bic."
        )
    return model._variant(replace(replace(specification, gate=SoftmaxGate()).resized(size), gate=gate))
