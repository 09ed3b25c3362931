"""Experts for counts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from moemodels._types import Array
from moemodels.experts.base import Expert
from moemodels.experts.jets import Jet


@dataclass
class Poisson(Expert):
    name = "poisson"
    discrete = True
    link = "log"
    support_text = "whole numbers from 0"

    def support(self, y: Array) -> Array:
        return super().support(y) & (y >= 0)

    def logpdf(self, y: Any, *eta: Any) -> Any:
        return y * eta[0] - np.exp(eta[0]) - special.gammaln(y + 1)

    def expand(self, y: Array, *eta: Array) -> Jet:
        minus_mean = -np.exp(eta[0])
        return Jet(y * eta[0] + minus_mean - special.gammaln(y + 1), {0: y + minus_mean}, {(0, 0): minus_mean})

    def distribution(self, *eta: Any) -> Any:
        return stats.poisson(np.exp(eta[0]))

    def mean(self, *eta: Any) -> Any:
        return np.exp(eta[0])

    var = mean
