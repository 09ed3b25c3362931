"""The linear maps between the user's parameters and the whitened ones that the optimizer moves."""

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from moemodels._types import Array
from moemodels.likelihood.structure import Structure


class Coordinates:
    """`theta` is free and well scaled: a unit step moves a linear predictor by about its own unit.

    `coefficients` are the full vector on the whitened designs. With shared or fixed parameters they fill only
    a subspace, of which `basis` is orthogonal, so constraints cost no conditioning.
    """

    def __init__(self, structure: Structure, whiteners: Mapping[str, Array]) -> None:
        self.whiteners, self.constrained = whiteners, structure.constrained
        self.size = len(structure.names)
        self.units = np.concatenate([np.full(len(s.names), s.predictor.unit) for s in structure.slots])
        whiten = linalg.block_diag(*(whiteners.get(s.design, np.eye(len(s.names))) for s in structure.slots))
        whiten /= self.units[:, None]
        if self.constrained:
            self._orthogonal, self._factor = np.linalg.qr(whiten @ (structure.source[:, None] == range(self.size)))
        else:
            self._orthogonal, self._factor = np.eye(self.size), whiten
        held = whiten @ structure.constants
        self._shift = held @ self._orthogonal
        self._held = self.units * (held - self._orthogonal @ self._shift)
        self.basis = self.units[:, None] * self._orthogonal
        self._unit_pairs = np.outer(self.units, self.units)
        self.params_by_theta = linalg.solve_triangular(self._factor, np.eye(self.size))

    @property
    def theta_by_params(self) -> Array:
        return self._factor

    def to_theta(self, params: Array) -> Array:
        return params @ self._factor.T + self._shift

    def to_params(self, theta: Array) -> Array:
        return (theta - self._shift) @ self.params_by_theta.T

    def coefficients(self, theta: Array) -> Array:
        return theta @ self.basis.T + self._held if self.constrained else theta * self.units

    def nearest_theta(self, coefficients: Array) -> Array:
        return (coefficients / self.units) @ self._orthogonal

    def gradient(self, by_coefficient: Array) -> Array:
        """A derivative by the coefficients (on the last axis), as one by theta."""
        return by_coefficient @ self.basis if self.constrained else by_coefficient * self.units

    def curvature(self, by_coefficient: Array) -> Array:
        if self.constrained:
            return self.basis.T @ by_coefficient @ self.basis
        return by_coefficient * self._unit_pairs
