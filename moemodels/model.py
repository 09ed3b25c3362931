"""The model, as statsmodels' users expect to meet it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from statsmodels.base.model import GenericLikelihoodModel

from moemodels._arguments import generator, listed, one_of, whole_number
from moemodels._parallel import progress_bar, threads
from moemodels._types import Array
from moemodels.bayes.methods import PriorMethods
from moemodels.bayes.priors import make_prior
from moemodels.design.frames import is_lazy
from moemodels.design.parsing import caller_environment
from moemodels.inference.covariance import Covariance, CovarianceRequest
from moemodels.inference.intervals import PredictionResults
from moemodels.inference.predictor import Predictor
from moemodels.inference.record import record_fit
from moemodels.likelihood.kernel import Order
from moemodels.likelihood.objective import MemoryObjective, Objective
from moemodels.likelihood.sources import MemorySource, Source
from moemodels.likelihood.structure import Specification, Structure
from moemodels.optimize.ascent import Run
from moemodels.optimize.fit import duplicated, maximise
from moemodels.optimize.given import given_runs, parameter_vector
from moemodels.optimize.search import Seeds, Settings
from moemodels.results import MixtureOfExpertsResults
from moemodels.sparse.methods import SparseMethods
from moemodels.specification import (
    Choices,
    Parts,
    check_experts_suit_design,
    formula_texts,
    parts_from_arrays,
    parts_from_formulas,
)
from moemodels.storage.methods import ModelStorage


class MixtureOfExperts(PriorMethods, SparseMethods, ModelStorage, GenericLikelihoodModel):
    """A mixture of regressions whose weights depend on covariates. See also `from_formula`.

    Parameters
    ----------
    endog : array_like
        The response: numbers, class labels, or several columns where the family takes them.
    exog : array_like, optional
        The experts' design. As in statsmodels, no constant is added. By default, a constant alone.
    exog_gate : array_like, optional
        The gate's design; by default `exog`. A column of ones gives constant weights.
    n_experts : int, optional
        By default 2, or as many as a list of families or a `TreeGate` implies.
    family : str, Expert, statsmodels family, or a list with one for each expert
    gate : str or TreeGate
    exog_scale : array_like, optional
        A design for the log of the experts' scale.
    shared : list of str, optional
        Columns, terms or other parameters (such as "sigma") that all experts have in common.
    fixed : dict, optional
        Values at which to hold parameters, by name; * is a wildcard. They are left out of `params`.
    groups : array_like, optional
        All rows of a group come from one expert, and groups are the independent units.
    offset, exposure : array_like, optional
        Added to each expert's linear predictor; `exposure` as its log.
    freq_weights : array_like, optional
        How many times each row occurs.
    missing : {"drop", "raise"}
        Rows with a missing value anywhere are dropped, and counted in the summary, or raise an error.
    priors : "weak" or dict, optional
        With priors, `fit` finds the mode of the posterior.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        exog_gate: Any = None,
        *,
        n_experts: int | None = None,
        family: Any = "gaussian",
        gate: Any = "softmax",
        exog_scale: Any = None,
        shared: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        priors: Any = None,
    ) -> None:
        extras = {"groups": groups, "offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        choices = Choices.checked(n_experts, family, gate, shared, fixed, None, **extras)
        if any(map(is_lazy, (endog, exog, exog_gate, exog_scale, *extras.values()))):
            raise ValueError("This would collect every row of a Dask collection. Pass the frame to from_formula.")
        exog = np.ones((len(endog), 1)) if exog is None else exog
        arrays = {"exog": exog, "exog_gate": exog_gate, "exog_scale": exog_scale}
        self._set_up(parts_from_arrays(choices, endog, arrays, missing), priors)

    @classmethod
    def from_formula(
        cls,
        formula: str | Sequence[str],
        data: Any,
        subset: Any = None,
        *,
        n_experts: int | None = None,
        gate_formula: str | None = None,
        family: Any = "gaussian",
        gate: Any = "softmax",
        scale_formula: str | None = None,
        shared: Sequence[str] | None = None,
        fixed: Mapping[str, float] | None = None,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        priors: Any = None,
    ) -> Self:
        """Build a model from patsy formulas.

        Parameters
        ----------
        formula : str, or a list with one for each expert
            The response and the experts' regression, as in ``"y ~ x1 + x2"``.
        data : data frame
            pandas, Polars, Arrow, Dask, or a dict of columns. It is never changed.
        subset : array_like, optional
            Booleans or index labels of the rows to use.
        gate_formula : str, optional
            The gate's covariates; by default the experts'. ``"1"`` gives constant weights.
        scale_formula : str, optional
            A regression for the log of each expert's scale.
        groups, offset, exposure, freq_weights : str or array_like, optional
            A column name, or one value a row.
        eval_env : int, dict or patsy.EvalEnvironment, optional
            Where the formulas find names that are not columns; by default the caller's namespace.

        The other parameters are those of `MixtureOfExperts`.
        """
        extras = {"groups": groups, "offset": offset, "exposure": exposure, "freq_weights": freq_weights}
        choices = Choices.checked(n_experts, family, gate, shared, fixed, formula, **extras)
        texts = formula_texts(choices, formula, gate_formula, scale_formula)
        environment = caller_environment(eval_env, 1)
        return cls._assembled(parts_from_formulas(choices, texts, data, environment, missing, subset), priors)

    @classmethod
    def _assembled(cls, parts: Parts, priors: Any) -> Self:
        model = cls.__new__(cls)
        model._set_up(parts, priors)
        return model

    def _set_up(self, parts: Parts, priors: Any) -> None:
        self._design, self._source, data = parts.design, parts.source, parts.source.summary
        response = data.response
        if (response.low == response.high).all() and data.n_rows > 1:
            raise ValueError(f"The response {listed(response.names)} is constant in the rows used. Check it.")
        self._structure = Structure(parts.specification, parts.design.columns, response, data.covariates)
        check_experts_suit_design(self._structure.experts, self._design)
        self._source.check(self._structure)
        self._notes = list(parts.notes)
        self.n_experts, self.priors, self.nobs = self._structure.n_experts, priors, data.nobs
        self._prior = None if priors is None else make_prior(priors, self._structure, data)
        formulas = getattr(self._design, "formulas", None)
        self.formula = formulas and f"{formulas['response']} ~ {formulas['mean']}"
        self._introduce_to_statsmodels()

    def _introduce_to_statsmodels(self) -> None:
        rows = self._source.rows if isinstance(self._source, MemorySource) else None
        endog, exog = (
            (np.zeros(1), np.zeros((1, 1))) if rows is None else (np.asarray(rows.response).T, rows.designs["mean"])
        )
        super().__init__(endog, exog, hasconst=False)  # or it would take the rank of exog, at some cost
        if rows is None:
            self.endog = self.exog = self.data.endog = self.data.exog = None
        self.exog_gate = None if rows is None else rows.designs.get("gate")
        self.data.xnames = self.data.param_names = list(self._structure.names)
        self.data.ynames = " + ".join(self._structure.response.names)
        self.nparams, self.k_constant = len(self._structure.names), 1

    def initialize(self) -> None:
        """Count the degrees of freedom from all parameters, not from the columns of `exog`."""
        k = len(self._structure.names)
        self.df_model, self.df_resid = k - 1, self.nobs - k

    def _variant(self, specification: Specification | None = None, source: Source | None = None) -> Self:
        """The same design, with another specification or on other rows."""
        parts = Parts(
            self._design, source or self._source, specification or self._structure.specification, tuple(self._notes)
        )
        return self._assembled(parts, self.priors)

    def _resized(self, n_experts: int) -> Self:
        return self._variant(self._structure.specification.resized(n_experts))

    @cached_property
    def _objective(self) -> Objective:
        return self._source.objective(self._structure, self._prior)

    def _in_memory(self) -> MemoryObjective:
        """The objective, for work that needs every row at hand."""
        _ = self._source.rows
        assert isinstance(self._objective, MemoryObjective)
        return self._objective

    def _theta(self, params: Any) -> Array:
        return self._objective.coordinates.to_theta(parameter_vector(params, self._structure.names)[None])

    def loglike(self, params: Any) -> float:
        """The log-likelihood, with every constant and without any prior."""
        return float(self._objective.likelihood(self._theta(params), Order.VALUE).value[0])

    def nloglike(self, params: Any) -> float:
        """Minus `loglike`."""
        return -self.loglike(params)

    def loglikeobs(self, params: Any) -> Array:
        """The terms of `loglike`: one a row, times its weight, or one a group, in sorted order."""
        return self._in_memory().loglikeobs(self._theta(params))[0]

    def score(self, params: Any) -> Array:
        """The gradient of `loglike`."""
        score = self._objective.likelihood(self._theta(params), Order.SCORE).score[0]
        return score @ self._objective.coordinates.theta_by_params

    def score_obs(self, params: Any) -> Array:
        """The gradient of each term of `loglikeobs`."""
        return self._in_memory().unit_scores(self._theta(params)[0]) @ self._objective.coordinates.theta_by_params

    def hessian(self, params: Any) -> Array:
        """The Hessian of `loglike`. Where a density has a kink, the curvature there is smoothed."""
        theta, objective = self._theta(params), self._objective
        sums = objective.likelihood(theta, Order.OBSERVED)
        if (kinked := objective.for_covariance(sums.mass[0])) is not objective:
            sums = kinked.likelihood(theta, Order.OBSERVED)
        jacobian = objective.coordinates.theta_by_params
        return jacobian.T @ (sums.missing[0] - sums.complete[0]) @ jacobian

    def information(self, params: Any) -> Array:
        """The observed information: minus `hessian`."""
        return -self.hessian(params)

    def hessian_factor(self, params: Any, scale: Any = None, observed: bool = True) -> Array:
        """Not available: the Hessian of a mixture is not a weighted product of `exog` with itself."""
        raise NotImplementedError("A mixture's Hessian has no factor for each row. Use hessian(params).")

    def expandparams(self, params: Any) -> Array:
        """Every coefficient of the gate and of each expert, with shared and fixed ones filled in."""
        return self._structure.full(parameter_vector(params, self._structure.names))

    def reduceparams(self, params: Any) -> Array:
        """The free parameters, from the result of `expandparams`."""
        return self._structure.free(parameter_vector(params, self._structure.full_names))

    def predict(self, params: Any, exog: Any = None, which: str = "mean", **rows: Any) -> Any:
        """Predict at given parameters; see `MixtureOfExpertsResults.predict`."""
        vector = parameter_vector(params, self._structure.names)
        return self._predict_with(vector, exog, rows, "covariates", lambda at: at.predict(which))

    def _is_lazy(self, exog: Any) -> bool:
        return self._source.lazy if exog is None else is_lazy(exog)

    def _predict_with(
        self, params: Array, exog: Any, rows: dict[str, Any], needs: str, work: Callable[[Predictor], Any]
    ) -> Any:
        if self._is_lazy(exog):
            from moemodels.lazy.prediction import predict_lazily

            return predict_lazily(self, params, exog, rows, needs, work)
        return work(Predictor(self, params, exog, rows, needs))

    def _intervals_with(self, params: Array, exog: Any, rows: dict[str, Any], covariance: Covariance) -> Any:
        if self._is_lazy(exog):
            from moemodels.lazy.prediction import lazy_intervals

            return lazy_intervals(self, params, exog, rows, covariance)
        return PredictionResults(Predictor(self, params, exog, rows), covariance)

    def fit(
        self,
        start_params: Any = None,
        method: str = "auto",
        maxiter: int | None = None,
        *,
        n_starts: int | None = None,
        start_labels: Any = None,
        start_probs: Any = None,
        tol: float = 1e-8,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> MixtureOfExpertsResults:
        """Maximise the quasi-likelihood or, with priors, the posterior.

        Parameters
        ----------
        start_params, start_labels, start_probs : optional
            One start of your own: parameters, an expert for each row, or rows-by-experts probabilities. There
            is then no search unless `n_starts` asks for one, and the experts keep your order.
        method : {"auto", "mm"}
            Monotone MM and Newton steps, or the blockwise MM of Nguyen and Chamroukhi (2017) alone.
        maxiter : int, optional
            The most iterations of one start: by default 1,000, or 5,000 for "mm". With 0 and `start_params`,
            the results are those at the given parameters.
        n_starts : int, optional
            How many starts to try. By default the search adapts to the problem, and also refines its leaders.
        tol : float
            Stop when a step can add less than this to the log-likelihood.
        cov_type : {"HC0", "nonrobust", "opg", "cluster", "HAC"}, optional
            By default "HC0", the sandwich; with priors, "nonrobust", the curvature of the posterior.
        cov_kwds : dict, optional
            ``groups`` for "cluster" and ``maxlags`` for "HAC"; both take ``use_correction``.
        rng : int or numpy.random.Generator, optional
            Seeds the search. Without it, the fit is still repeatable.
        n_jobs : int, optional
            Threads for large problems; by default one a core. It never changes the result.
        disp : bool, optional
            Show a progress bar. By default one appears once the fit has taken two seconds.

        Raises
        ------
        FitError
            If there are too few rows, or an expert collapses in every start.
        """
        res = self._fit(
            (start_params, start_labels, start_probs),
            method=method,
            maxiter=maxiter,
            n_starts=n_starts,
            tol=tol,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            rng=rng,
            n_jobs=n_jobs,
            disp=disp,
        )
        res._warn_of_problems()
        return res

    def _fit(
        self,
        start: tuple[Any, Any, Any] = (None, None, None),
        smaller: MixtureOfExpertsResults | None = None,
        *,
        method: str = "auto",
        maxiter: int | None = None,
        n_starts: int | None = None,
        tol: float = 1e-8,
        cov_type: str | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Any = None,
        n_jobs: int | None = None,
        disp: bool | None = None,
    ) -> MixtureOfExpertsResults:
        """`fit` without its warnings. `smaller`, a fit with one expert fewer, gives further starts."""
        one_of(method, "method", ("auto", "mm"))
        maxiter = (5000 if method == "mm" else 1000) if maxiter is None else whole_number(maxiter, "maxiter", 0)
        if not isinstance(tol, Real) or not 0 <= tol < np.inf:
            raise ValueError(f"tol must be a non-negative number, not {tol!r}.")
        own_start = any(given is not None for given in start)
        n_starts = (0 if own_start else None) if n_starts is None else whole_number(n_starts, "n_starts") - own_start
        default = "HC0" if self.priors is None else "nonrobust"
        request = CovarianceRequest.checked(default if cov_type is None else cov_type, cov_kwds, self._source)
        with threads(n_jobs), progress_bar(disp, "Fitting", unit=" steps") as bar:
            objective = self._objective
            settings = Settings(method, n_starts, maxiter, float(tol), bar.update)
            seeds = Seeds(given_runs(objective, self._source, *start))
            if smaller is not None:
                before, theta = smaller.model._objective, smaller.model._theta(smaller.params)[0]
                twin = Run("duplicate", duplicated(before, theta, smaller._record.shares, objective))
                seeds = replace(seeds, runs=[twin], smaller=(before, theta))
            optimum = maximise(objective, settings, generator(rng), seeds, relabel=n_starts != 0)
            return MixtureOfExpertsResults(self, record_fit(objective, self._source, optimum, settings, request))
