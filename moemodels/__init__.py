"""Mixture-of-experts models with formulas and statsmodels results.

The names below are the public interface. Submodules are internal, and may change between releases.
"""

from moemodels._version import __version__
from moemodels.bayes.posterior import Posterior
from moemodels.errors import FitError, SearchWarning, SeparationWarning
from moemodels.experts.base import Expert
from moemodels.experts.fixed import Uniform
from moemodels.experts.limited import Tobit, TruncatedGaussian
from moemodels.experts.mixed import MixedGaussian
from moemodels.experts.multivariate import MultivariateGaussian
from moemodels.gates.tree import TreeGate
from moemodels.inference.comparison import compare_models
from moemodels.inference.selection import select_n_experts
from moemodels.model import MixtureOfExperts
from moemodels.results import MixtureOfExpertsResults
from moemodels.sparse.path import RegularizationPath
from moemodels.sparse.results import RegularizedResults
from moemodels.storage.files import load

__all__ = [
    "Expert",
    "FitError",
    "MixedGaussian",
    "MixtureOfExperts",
    "MixtureOfExpertsResults",
    "MultivariateGaussian",
    "Posterior",
    "RegularizationPath",
    "RegularizedResults",
    "SearchWarning",
    "SeparationWarning",
    "Tobit",
    "TreeGate",
    "TruncatedGaussian",
    "Uniform",
    "__version__",
    "compare_models",
    "load",
    "select_n_experts",
]
