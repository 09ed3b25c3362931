"""Experts that sit on a few points or on ties, where the likelihood is unbounded and means nothing."""

import numpy as np

from moemodels._types import Array
from moemodels.likelihood.kernel import Sums
from moemodels.likelihood.objective import Objective

LOG_WIDEST_RATIO = np.log(1e3)  # between the scales of two experts, unless the narrow one has many rows
MANY_ROWS = 10  # in multiples of the fewest allowed


class CollapseRule:
    def __init__(self, objective: Objective) -> None:
        structure = objective.structure
        self.fewest = np.zeros(structure.n_experts)
        for component in structure.expert_components:
            for z, positions in zip(component.members, component.positions):
                width = np.count_nonzero(structure.source[positions[component.spans[0]]] >= 0) if component.spans else 0
                self.fewest[z] = component.expert.fewest_rows(int(width))
        self.by_unit = np.array([component.covariates is not None for component in structure.components])
        self.applies = structure.n_experts > 1
        if objective.prior is not None:  # a prior keeps even an empty expert's parameters finite
            self.fewest[:] = 0

    def hopeless(self, sums: Sums) -> Array:
        """Starts that cannot recover: an expert has become a spike, or has lost its rows."""
        emptied = (sums.mass < 0.25 * self.fewest).any(axis=1) & self.applies
        return emptied | (sums.pinched > 0.5).any(axis=1)

    def experts(self, sums: Sums) -> Array:
        """Starts by experts: which have collapsed."""
        with np.errstate(all="ignore"):
            spread = sums.spread / np.where(self.by_unit[:, None], sums.share[:, None], sums.mass[:, None])
        widest = np.fmax.reduce(spread, axis=2, keepdims=True)
        widest[:, ~self.by_unit] = np.fmax.reduce(widest[:, ~self.by_unit], axis=1, keepdims=True)
        narrow = (widest - spread > LOG_WIDEST_RATIO).any(axis=1) & (sums.mass < MANY_ROWS * self.fewest)
        return narrow | (sums.pinched > 0.5) | ((sums.mass < self.fewest) & self.applies)
