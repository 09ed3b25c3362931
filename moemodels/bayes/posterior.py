"""Draws from the posterior, and what follows from them."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moemodels._arguments import fraction, generator, one_of, whole_number
from moemodels._saveable import Saveable
from moemodels._types import Array
from moemodels.bayes.checks import plot_check
from moemodels.bayes.diagnostics import mixing, problems
from moemodels.bayes.export import inference_data
from moemodels.bayes.predictive import DrawsPredictor, PosteriorPrediction, draws_predictor, thinned
from moemodels.bayes.summary import summarise
from moemodels.errors import warn
from moemodels.inference.natural import natural_values
from moemodels.inference.prediction_methods import PredictionMethods, require_transform
from moemodels.report.tables import Report

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts


class Posterior(PredictionMethods, Saveable, saved_as="posterior"):
    """What `MixtureOfExpertsResults.sample_posterior` returns.

    It predicts with the methods of a fit (`predict`, `logpdf`, `quantile`, `simulate`, `gate_probs`,
    `posterior_probs` and so on), each averaged over the draws.

    Attributes
    ----------
    model : MixtureOfExperts
        The model, with the priors in force.
    method : {"nuts", "laplace", "bootstrap"}
    pareto_k : float or None
        For "laplace", the tail shape of the importance weights. Above 0.7 the approximation is poor.
    n_failed : int
        For "bootstrap", the replicates that found no mode and are left out.
    """

    def __init__(
        self,
        model: "MixtureOfExperts",
        method: str,
        mode: Array,
        values: Array,
        statistics: dict[str, Array],
        pareto_k: float | None,
        n_failed: int,
        notes: list[str],
        mixing: pd.DataFrame | None = None,
    ) -> None:
        self.model, self.method, self.pareto_k, self.n_failed = model, method, pareto_k, n_failed
        self._mode, self._values, self._statistics, self._notes = mode, values, statistics, notes
        if mixing is not None:  # from a file, so that its summary needs no ArviZ
            self._mixing = mixing

    def _saved(self) -> dict[str, Any]:
        public = {name: getattr(self, name) for name in ("model", "method", "pareto_k", "n_failed")}
        return public | {n: getattr(self, f"_{n}") for n in ("mode", "values", "statistics", "notes", "mixing")}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> Self:
        return cls(**saved)

    @property
    def _flat(self) -> Array:
        return self._values.reshape(-1, self._values.shape[-1])

    def _frame(self, values: Array, names: list[str]) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([range(n) for n in self._values.shape[:2]], names=["chain", "draw"])
        return pd.DataFrame(values, index, names, copy=True)

    @property
    def draws(self) -> pd.DataFrame:
        """The relabelled draws, by chain and draw, with a column for each name of `params`."""
        return self._frame(self._flat, self.model._structure.names)

    @property
    def natural_draws(self) -> pd.DataFrame:
        """The draws of each expert's and gate's parameters on their natural scale, such as ``expert0:sigma``."""
        values = natural_values(self.model._structure, self._flat)
        return self._frame(np.stack(list(values.values()), axis=-1), [":".join(key) for key in values])

    @property
    def mode(self) -> pd.Series:
        """The mode at which sampling began, and to whose labels the draws are matched."""
        return pd.Series(self._mode, self.model._structure.names, name="mode", copy=True)

    @property
    def divergences(self) -> int | None:
        """For "nuts", how many transitions diverged after tuning."""
        return int(self._statistics["diverging"].sum()) if self.method == "nuts" else None

    @cached_property
    def _mixing(self) -> pd.DataFrame | None:
        return mixing(self._values).set_axis(self.model._structure.names) if self.method == "nuts" else None

    def _warn_of_problems(self) -> None:
        for text in problems(self):
            warn(text, ConvergenceWarning)

    def summary_frame(self, alpha: float = 0.05, *, natural: bool = False) -> pd.DataFrame:
        """`mean`, `sd`, `lower` and `upper` of each parameter; for "nuts", `r_hat`, `ess_bulk` and `ess_tail` too.

        Intervals have equal tails. With `natural`, the rows are the columns of `natural_draws`.
        """
        draws, tail = self.natural_draws if natural else self.draws, fraction(alpha, "alpha") / 2
        table = pd.DataFrame(
            {"mean": draws.mean(), "sd": draws.std(), "lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
        )
        if self.method != "nuts":
            return table
        if natural:
            return table.join(mixing(draws.to_numpy().reshape(*self._values.shape[:2], -1)).set_axis(table.index))
        return table.join(self._mixing)

    def summary(self, alpha: float = 0.05, *, natural: bool = False) -> Report:
        """`summary_frame` with the sampler's diagnostics and any warnings; as text, HTML or LaTeX."""
        return summarise(self, alpha, natural)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def _at(self, exog: Any, given: dict[str, Any], needs: str, work: Callable[[DrawsPredictor], Any]) -> Any:
        return work(draws_predictor(self.model, self._flat, exog, given, needs))

    def get_prediction(
        self, exog: Any = None, which: str = "mean", transform: bool = True, **rows: Any
    ) -> PosteriorPrediction:
        """The mean with its credible band, and the predictive band: see `summary_frame` on the result."""
        one_of(which, "which", ["mean"])
        require_transform(transform, self.model)
        return self._at(exog, rows, "covariates", PosteriorPrediction)

    def plot_predictive_check(
        self, *, repetitions: int = 200, alpha: float = 0.05, rng: Any = None, ax: Any = None
    ) -> Any:
        """The histogram of the response against those of replicated data sets; returns the figure.

        Parameters
        ----------
        repetitions : int
            How many data sets to replicate, each from another draw.
        alpha : float
            The band holds the central ``1 - alpha`` of each bin's replicated shares.
        """
        draws = thinned(self._flat, whole_number(repetitions, "repetitions", 2))
        at = draws_predictor(self.model, draws, None, {}, "response")
        return plot_check(at, fraction(alpha, "alpha"), generator(rng), ax)

    def to_arviz(self, *, log_likelihood: bool = True, predictive: bool = False, rng: Any = None) -> Any:
        """The draws as `arviz.InferenceData`, with a variable for each parameter.

        Parameters
        ----------
        log_likelihood : bool
            Include that of each row, or of each group if there are groups, for `arviz.loo` and `arviz.compare`.
        predictive : bool
            Include the observed responses and one replicate from each draw, seeded by `rng`.
        """
        return inference_data(self, log_likelihood, predictive, generator(rng))
