"""Experts for positive responses."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from moemodels._types import Array
from moemodels.experts.base import JetExpert


@dataclass
class Gamma(JetExpert):
    name = "gamma"
    parameters = ("log_shape",)
    scale_parameter = "log_shape"
    link = "log"
    support_text = "positive numbers"

    def support(self, y: Array) -> Array:
        return super().support(y) & (y > 0)

    def logpdf(self, y: Any, *eta: Any) -> Any:
        log_mean, log_shape = eta
        shape, log_y = np.exp(log_shape), np.log(y)
        log_ratio = log_y - log_mean
        constant = shape * (log_shape - 1) - special.gammaln(shape)
        return shape * (log_ratio - np.expm1(log_ratio)) + constant - log_y

    def start(self, spread: Sequence[Array]) -> list[Any]:
        return [np.log(spread[0] ** -2 + 1 / spread[0])]

    def log_spread(self, *eta: Array) -> Array:
        # The constant of the density loses its digits long before a spike is as narrow as a Gaussian one.
        return np.where(eta[1] > 23, -100.0, -0.5 * eta[1])

    def distribution(self, *eta: Any) -> Any:
        return stats.gamma(np.exp(eta[1]), scale=np.exp(eta[0] - eta[1]))

    def mean(self, *eta: Any) -> Any:
        return np.exp(eta[0])
