"""The fitted model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.base.model import GenericLikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from moemodels._arguments import fraction
from moemodels._types import Array
from moemodels.bayes.methods import PosteriorMethods
from moemodels.errors import warn
from moemodels.inference.covariance import CovarianceRequest, estimate_covariance
from moemodels.inference.extension_methods import ExtensionMethods
from moemodels.inference.methods import InferenceMethods
from moemodels.inference.natural import natural_values, side_by_side
from moemodels.inference.prediction_methods import PredictionMethods
from moemodels.inference.predictor import expert_names
from moemodels.inference.record import WARNINGS, FitRecord
from moemodels.inference.wald import Constraints, table_of_tests, term_constraints
from moemodels.likelihood.kernel import Order
from moemodels.likelihood.sources import Source
from moemodels.optimize.fit import curvature_at
from moemodels.report.methods import ReportMethods
from moemodels.report.summary import summarise
from moemodels.report.tables import Report
from moemodels.storage.methods import ResultsStorage

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts


class MixtureOfExpertsResults(
    PredictionMethods,
    InferenceMethods,
    ExtensionMethods,
    ReportMethods,
    PosteriorMethods,
    ResultsStorage,
    GenericLikelihoodModelResults,
):
    """What `MixtureOfExperts.fit` returns.

    Attributes
    ----------
    params : Series
        The free parameters, unconstrained and in the data's units. Like experts are ordered by falling share.
    shares : Series
        Each expert's mean posterior probability.
    converged : bool
    llf_history : ndarray
        The objective at the winning start and after each of its steps on all rows.
    starts : DataFrame
        Each start's kind, final objective (on the rows searched), iterations and status.
    llf_conditional : float
        The log-likelihood of the response given the covariates. It is `llf` unless the gate models them.
    """

    model: "MixtureOfExperts"

    def __init__(self, model: "MixtureOfExperts", record: FitRecord) -> None:
        # statsmodels' constructors expect the results of its own optimizers, so none is called.
        self._record = record
        self._cache: dict[str, Any] = {}
        self.initialize(model, pd.Series(record.params, model._structure.names, copy=True))
        self.nobs, self.df_model, self.df_resid = model.nobs, model.df_model, model.df_resid
        self.cov_type, self.cov_kwds = (record.covariance.cov_type, {"description": record.covariance.description})
        self.scale, self.use_t = 1.0, False
        self.converged, self.llf_conditional = record.converged, record.llf_conditional
        self.llf_history, self.starts = record.history, record.starts
        self.shares = pd.Series(record.shares, expert_names(model._structure), name="share")
        self.mle_retvals = {"converged": record.converged, "iterations": record.iterations}
        self.mle_settings = {"optimizer": record.method}

    def _warn_of_problems(self) -> None:
        for kind, text in self._record.problems.items():
            warn(text, WARNINGS[kind])

    def _named(self, values: Array) -> pd.Series:
        return pd.Series(values, self.params.index)

    @property
    def endog(self) -> Array | None:
        return self.model.endog

    @property
    def exog(self) -> Array | None:
        return self.model.exog

    @property
    def llf(self) -> float:
        """The log-likelihood, with every constant and without any prior."""
        return self._record.llf

    @property
    def df_modelwc(self) -> int:
        """The number of free parameters."""
        return len(self.params)

    @property
    def aic(self) -> float:
        """``-2 llf + 2 k``."""
        return 2 * len(self.params) - 2 * self.llf

    @property
    def bic(self) -> float:
        """``-2 llf + k log n``, where n counts groups if there are any."""
        return float(len(self.params) * np.log(self.model._source.summary.total_units) - 2 * self.llf)

    @property
    def icl(self) -> float:
        """`bic` plus twice the entropy of the posterior probabilities."""
        return self.bic + 2 * self._record.entropy

    @property
    def expert_params(self) -> pd.DataFrame:
        """Each expert's parameters on their natural scale, shared and fixed ones included."""
        structure = self.model._structure
        return side_by_side(natural_values(structure, self._record.params), expert_names(structure))

    @property
    def gate_params(self) -> pd.DataFrame:
        """The gate's parameters on their natural scale. A softmax's reference, all zeros, is left out."""
        values = natural_values(self.model._structure, self._record.params)
        return side_by_side(values, list(dict.fromkeys(owner for owner, _ in values if owner.startswith("gate"))))

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for parameters that the data do not determine."""
        covariance = self._record.covariance
        return self._named(covariance.errors(covariance.directions))

    @property
    def tvalues(self) -> pd.Series:
        return self.params / self.bse

    @property
    def _reference(self) -> Any:
        return stats.t(self.df_resid) if self.use_t else stats.norm

    @property
    def pvalues(self) -> pd.Series:
        return self._named(2 * self._reference.sf(np.abs(self.tvalues)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, with the lower limits in column 0 and the upper ones in column 1."""
        reach = self._reference.isf(fraction(alpha, "alpha") / 2) * self.bse
        return pd.DataFrame({0: self.params - reach, 1: self.params + reach})

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        return self.cov_params()

    def cov_params(
        self, r_matrix: Any = None, column: Any = None, scale: Any = None, cov_p: Any = None, other: Any = None
    ) -> Any:
        """The covariance of the parameters, of those in `column`, or of ``r_matrix @ params`` (with `other`)."""
        if (column is not None and r_matrix is not None) or (other is not None and r_matrix is None):
            raise ValueError("Give column alone, or r_matrix with or without other.")
        names, left = (self.params.index, np.atleast_2d(np.eye(len(self.params)) if r_matrix is None else r_matrix))
        both = left if other is None else np.vstack([left, other])
        matrix = self._record.covariance.of_linear(both) if cov_p is None else both @ np.asarray(cov_p) @ both.T
        matrix = matrix[: len(left), 0 if other is None else len(left) :] * (1 if scale is None else scale)
        if r_matrix is not None:
            return matrix
        table = pd.DataFrame(matrix, names, names)
        if column is None:
            return table
        return (table.iloc if np.asarray(column).dtype.kind in "iu" else table.loc)[column, column]

    def _constraints(self, r_matrix: Any, cov_p: Any) -> Constraints:
        return Constraints(r_matrix, self.params, self._record.covariance, cov_p)

    def _df(self, use_t: bool | None) -> float | None:
        return self.df_resid if (self.use_t if use_t is None else use_t) else None

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> ContrastResults:
        """Test linear constraints one by one, as in ``"expert0:x = expert1:x"``."""
        return self._constraints(r_matrix, cov_p).t_test(self._df(use_t))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear constraints jointly, as in ``"gate0:x = 0, gate1:x = 0"``. The statistic is a scalar."""
        return self._constraints(r_matrix, cov_p).wald_test(self._df(use_f), invcov, df_constraints)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of each expert and gate. `combine_terms` joins those whose names hold a given text."""
        terms = term_constraints(self.model._structure)
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > 1 or not skip_single]
        for text in combine_terms or ():
            if not any(text in name for name in terms):
                raise ValueError(f"combine_terms holds {text!r}, which is part of no term's name.")
            tests.append((text, np.vstack([rows for name, rows in terms.items() if text in name])))
        return table_of_tests([(n, self.wald_test(r)) for n, r in (*tests, *(extra_constraints or ()))], self.use_t)

    def t_test_pairwise(self, term_name: str, *args: Any, **kwargs: Any) -> Any:
        """Not available, since a term has coefficients in every expert."""
        raise NotImplementedError("Compare levels with t_test, as in 'expert0:g[T.b] = expert0:g[T.c]'.")

    def get_nlfun(self, fun: Any) -> Any:
        """Not available, as in statsmodels."""
        raise NotImplementedError("For functions of the parameters, use get_prediction, get_margeff or bootstrap.")

    def _other_covariance(self, cov_type: str) -> Array:
        model, objective = self.model, self.model._objective
        theta = model._theta(self.params)[0]
        sums = objective.evaluate(theta[None], Order.OUTER)
        request, shape = CovarianceRequest(cov_type, {}), curvature_at(objective, theta, sums)
        covariance = estimate_covariance(request, objective, model._source, theta, sums.outer[0], shape)
        return covariance.of_slopes(covariance.directions)

    @property
    def covjac(self) -> Array:
        """The covariance from the outer product of the scores."""
        return self._other_covariance("opg")

    @property
    def covjhj(self) -> Array:
        """The sandwich covariance."""
        return self._other_covariance("HC0")

    def remove_data(self) -> None:
        """Let go of the rows. The summary, tests and predictions at new data still work."""
        self.model = self.model._variant(source=Source(self.model._source.summary))
        self._cache = {}

    def summary(
        self, yname: str | None = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Report:
        """A header, a block for each expert and for the gate, and any warnings; as text, HTML or LaTeX."""
        if xname is not None:
            raise ValueError("xname is not supported, since names tie the blocks together. Rename the columns.")
        return summarise(self, yname, title, fraction(alpha, "alpha"))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
