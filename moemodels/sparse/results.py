"""A penalised fit."""

from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from moemodels._saveable import Saveable
from moemodels.inference.record import FitRecord
from moemodels.report.tables import Report, Table, number
from moemodels.results import MixtureOfExpertsResults
from moemodels.sparse.path import RegularizationPath
from moemodels.specification import Parts

_TITLES = {"scad": "SCAD", "lasso": "lasso", "elastic_net": "elastic net"}


@dataclass(frozen=True)
class PenaltyRecord(Saveable, saved_as="penalty"):
    method: str
    alpha: float | pd.Series
    l1_share: float
    weights: pd.Series
    factors: pd.Series  # multiples of the largest alpha; zero where a parameter is free
    df: Any  # a whole number, except under the elastic net
    path: RegularizationPath | None


def _refuse(*args: Any, **kwargs: Any) -> NoReturn:
    """Not available for a penalised fit; see `refit`."""
    raise ValueError(
        "Penalised estimates are shrunk and selected, so the usual tests, covariances and resampling do not apply. "
        "refit() gives an unpenalised fit of the chosen terms."
    )


class RegularizedResults(MixtureOfExpertsResults, saved_as="regularized_results"):
    """What `MixtureOfExperts.fit_regularized` returns.

    It predicts, simulates, plots and saves as other results do. Standard errors, p-values and confidence intervals
    are NaN, and tests are refused. AIC and BIC count the degrees of freedom of the chosen terms.

    Attributes
    ----------
    method : {"scad", "lasso", "elastic_net"}
    alpha, L1_wt
        The penalty, as given or as chosen.
    penalty_weights : Series
        The internal scaling: the penalty acts on ``penalty_weights * params``.
    path : RegularizationPath or None
        The fits among which the penalty was chosen; None if it was given.
    llf_history : ndarray
        The penalised log-likelihood over the last ascent. `llf` leaves the penalty out.
    """

    def __init__(self, model: Any, record: FitRecord, penalty: PenaltyRecord) -> None:
        super().__init__(model, record)
        self._penalty = penalty
        self.method, self.alpha, self.L1_wt = penalty.method, penalty.alpha, penalty.l1_share
        self.penalty_weights, self.path = penalty.weights, penalty.path
        self.df_model, self.df_resid = penalty.df - 1, self.nobs - penalty.df

    def _saved(self) -> dict[str, Any]:
        return super()._saved() | {"penalty": self._penalty}

    @classmethod
    def _restored(cls, saved: dict[str, Any]) -> "RegularizedResults":
        return cls(saved["model"], saved["fit"], saved["penalty"])

    @property
    def selected(self) -> pd.Series:
        """For each penalised slope, whether it is other than zero."""
        return (self.params[self._penalty.factors > 0] != 0).rename("selected")

    @property
    def df_modelwc(self) -> Any:
        """The number of parameters that are not zero; under the elastic net, shrunk ones count for less than 1."""
        return self._penalty.df

    @property
    def aic(self) -> float:
        """``-2 llf + 2 df_modelwc``."""
        return float(2 * self.df_modelwc - 2 * self.llf)

    @property
    def bic(self) -> float:
        """``-2 llf + df_modelwc log n``, where n counts groups if there are any."""
        return float(self.df_modelwc * np.log(self.model._source.summary.total_units) - 2 * self.llf)

    def refit(self, **fit_options: Any) -> MixtureOfExpertsResults:
        """Fit the chosen terms without a penalty, from these estimates; the others are fixed at zero.

        Its errors and p-values take the terms as given, although the same data chose them, and its summary says so.

        Parameters
        ----------
        **fit_options
            Passed to `fit`, such as `cov_type`.
        """
        model, dropped = self.model, self.selected.index[~self.selected]
        specification = model._structure.specification
        reduced = replace(specification, fixed={**specification.fixed, **dict.fromkeys(dropped, 0.0)})
        note = (
            f"Post-selection refit: the {_TITLES[self.method]} penalty chose {self.selected.sum()} of "
            f"{len(self.selected)} slopes on these same data. Standard errors, intervals and p-values ignore that "
            "choice, and so overstate the evidence."
        )
        smaller = model._assembled(Parts(model._design, model._source, reduced, (*model._notes, note)), None)
        own_start = any(option.startswith("start_") for option in fit_options)
        return smaller.fit(**({} if own_start else {"start_params": self.params.drop(dropped)}), **fit_options)

    _constraints = _other_covariance = _refuse
    bootstrap = bootstrap_lr_test = information_matrix_test = sample_posterior = _refuse

    def expert_table(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available, since there are no errors to print; `summary` has the experts side by side."""
        raise ValueError("A penalised fit has no errors to tabulate. Use summary(), or refit().expert_table().")

    def summary(
        self, yname: str | None = None, xname: Any = None, title: str | None = None, alpha: float = 0.05
    ) -> Report:
        """The penalty, and the chosen terms of the experts and the gate; as text, HTML or LaTeX."""
        if xname is not None or alpha != 0.05:
            raise ValueError("The summary of a penalised fit takes neither xname nor alpha: it has no intervals.")
        structure = self.model._structure
        experts = _side_by_side("Experts", self.expert_params, [("share", *(f"{s:.3f}" for s in self.shares))])
        blocks = [self._header(yname), experts]
        if outline := structure.gate.outline(self._record.shares):
            blocks.append(Table("Gate tree", ("node", "share"), outline))
        if structure.n_experts > 1:
            blocks.append(_side_by_side(f"Gate: {structure.gate.description}", self.gate_params, []))
        notes = [
            *(f"Warning: {text}" for text in self._record.problems.values()),
            "A dot is an exact zero, and terms that are zero throughout are not shown. The estimates are shrunk and "
            "selected, so they have no standard errors or p-values; refit() fits the chosen terms without a penalty.",
            *self.model._notes,
        ]
        return Report(title or "Penalised Mixture of Experts Results", blocks, notes)

    def _header(self, yname: str | None) -> Table:
        structure, data = self.model._structure, self.model._source.summary
        mixture = f", L1_wt {self.L1_wt:g}" if self.method == "elastic_net" else ""
        left = [
            ("Dep. Variable:", yname or self.model.endog_names),
            ("Experts:", str(structure.n_experts)),
            ("Family:", ", ".join(dict.fromkeys(expert.title for expert in structure.experts))),
            ("Penalty:", _TITLES[self.method] + mixture),
            ("Alpha:", "by parameter" if isinstance(self.alpha, pd.Series) else f"{self.alpha:.4g}"),
            ("Chosen by:", "the user" if self.path is None else self.path.criterion),
            ("Converged:", "yes" if self.converged else "NO"),
        ]
        right = [
            ("No. Observations:", f"{data.nobs:.12g}"),
            *([("No. Groups:", str(data.n_groups))] if data.n_groups else []),
            ("Dropped (missing):", str(data.n_missing)),
            ("Slopes chosen:", f"{self.selected.sum()} of {len(self.selected)}"),
            ("Df:", f"{self.df_modelwc:.4g}"),
            (f"{'Joint ' * structure.gate.joint}Log-Likelihood:", f"{self.llf:.3f}"),
            ("AIC:", f"{self.aic:.3f}"),
            ("BIC:", f"{self.bic:.3f}"),
        ]
        return Table("", (), [(*a, *b) for a, b in zip_longest(left, right, fillvalue=("", ""))], labels=(0, 2))


def _side_by_side(title: str, estimates: pd.DataFrame, footer: list[tuple[str, ...]]) -> Table:
    shown = estimates[(estimates.fillna(0) != 0).any(axis=1)]
    rows = [
        (str(term), *("" if np.isnan(value) else number(value) if value else "." for value in values))
        for term, values in zip(shown.index, shown.to_numpy())
    ]
    return Table(title, ("", *estimates.columns), [*rows, *footer])
