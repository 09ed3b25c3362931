"""Choosing the number of experts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moemodels._arguments import generator, one_of, whole_number
from moemodels._parallel import progress_bar
from moemodels._saveable import Saveable
from moemodels.errors import FitError, warn
from moemodels.gates.tree import TreeGate
from moemodels.inference.cross_validation import Fold, held_out_loglike, split
from moemodels.inference.slope import require_enough_candidates, slope_criterion
from moemodels.inference.trees import with_tree

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts
    from moemodels.results import MixtureOfExpertsResults

CRITERIA = ("aic", "bic", "icl", "cv", "slope")
_TIE = 1e-8
Fitted = Iterator[tuple[Any, "MixtureOfExpertsResults | str"]]  # each candidate's fit, or why it has none
Fits = Callable[["MixtureOfExperts", dict[str, Any]], Fitted]


@dataclass(repr=False)
class Selection(Saveable, saved_as="selection"):
    """The fits that `select_n_experts` compared.

    Attributes
    ----------
    table : DataFrame
        One row for each number of experts. `note` says why one could not be fitted, or what ails its fit.
    best : MixtureOfExpertsResults
        The fit with the fewest experts among those with the lowest criterion.
    results : dict
        Every fit, under its label in `table`: its number of experts or, among trees, a text such as "tree (2, 2)".
    criterion : str
        The column of `table` that decided.
    """

    table: pd.DataFrame
    best: "MixtureOfExpertsResults"
    results: "dict[Any, MixtureOfExpertsResults]"
    criterion: str

    @property
    def n_experts(self) -> int:
        """The chosen number of experts."""
        return self.best.model.n_experts

    def plot(self, ax: Any = None) -> Any:
        """Draw the criterion against the number of experts, and return the figure."""
        from moemodels.report.selection_plot import plot_selection

        return plot_selection(self, ax)

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.2f}'.format, max_colwidth=40)}\n{self._verdict}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html(float_format='{:.2f}'.format)}<p>{self._verdict}</p>"

    @property
    def _verdict(self) -> str:
        label = next(label for label, res in self.results.items() if res is self.best)
        return f"Chosen by {self.criterion}: {self.table.index.name} = {label}"


def select_n_experts(
    model: "MixtureOfExperts",
    candidates: Iterable[int | TreeGate] = range(1, 6),
    criterion: str | Callable[[int, float], float] = "bic",
    *,
    folds: Any = None,
    **fit_options: Any,
) -> Selection:
    """Fit a model with each number of experts, and choose among them.

    Each fit also starts from the one with an expert fewer, so the likelihood never falls as experts are added.

    Parameters
    ----------
    model : MixtureOfExperts
        Its own `n_experts` is ignored. Of a list of families or formulas, the last is repeated.
    candidates : iterable of int or TreeGate
        With trees among them, a number stands for a flat softmax gate, and each candidate is searched alone.
    criterion : {"bic", "aic", "icl", "cv", "slope"} or callable
        Lower is better. "cv" is -2 times the cross-validated log score. "slope" is the slope heuristic, which
        learns its penalty from the larger half of six or more candidates; those must all be too large.
        A callable is a penalty: it takes the number of parameters and of independent units, and its value is
        added to ``-2 llf``. BIC is ``lambda k, n: k * np.log(n)``.
    folds : int, str or array_like, optional
        For "cv": how many random folds, by default 5, which keep groups and clusters whole; or each row's fold,
        as a column name or an array.
    **fit_options
        Passed to `fit`, except for its starting values.
    """
    name = "custom" if callable(criterion) else one_of(str(criterion).lower(), "criterion", CRITERIA)
    if not isinstance(candidates, Iterable):
        raise ValueError(f"candidates must be numbers of experts, such as range(1, 6), not {candidates!r}.")
    sizes, fits = _candidates(list(candidates))
    if any(option.startswith("start_") for option in fit_options):
        raise ValueError("Starting values belong to one number of experts, so select_n_experts takes none.")
    if folds is not None and name != "cv":
        raise ValueError("folds applies to criterion='cv' only.")
    if name == "slope":
        require_enough_candidates(len(sizes))
    if name == "cv":
        clustered = str(fit_options.get("cov_type")).lower() == "cluster"
        clusters = (fit_options.get("cov_kwds") or {}).get("groups") if clustered else None
        parts = split(model, 5 if folds is None else folds, clusters, generator(fit_options.get("rng")))
    results, failures = {}, {}
    for g, fitted in fits(model, fit_options):
        if isinstance(fitted, str):
            failures[g] = fitted
        else:
            results[g] = fitted
    if not results:
        first = next(iter(failures))
        raise FitError(f"No candidate could be fitted. With {_named(first)}: {failures[first]}")
    table = _table(results, failures).loc[list(sizes)]
    if callable(criterion):
        n = model._source.summary.total_units
        table.insert(5, name, pd.Series({g: criterion(len(r.params), n) - 2 * r.llf for g, r in results.items()}))
    elif name == "slope":
        table.insert(5, name, slope_criterion(table))
    elif name == "cv":
        table.insert(5, name, _cross_validated(parts, fits, table.index, fit_options).where(table["llf"].notna()))
        for g in table.index[table[name].isna() & table["llf"].notna()]:
            table.loc[g, "note"] = ", ".join(filter(None, [table.loc[g, "note"], "not fitted in some fold"]))
            warn(f"{_named(g)} could not be fitted in every fold, so it has no cross-validated score.")
    if not np.isfinite(table[name]).any():
        raise ValueError("The criterion is not finite for any candidate.")
    best = results[table.index[table[name] <= table[name].min() + _TIE][0]]
    for g, reason in failures.items():
        warn(f"{_named(g)} could not be fitted. {reason}")
    best._warn_of_problems()
    if any(isinstance(label, str) for label in sizes):
        table = table.rename_axis("candidate")
        table.insert(0, "n_experts", list(sizes.values()))
    return Selection(table, best, results, name)


def _named(label: int | str) -> str:
    return f"candidate {label!r}" if isinstance(label, str) else f"n_experts={label}"


def _candidates(given: list[Any]) -> tuple[dict[Any, int], Fits]:
    """The number of experts under each label, in rising order, and the way to fit them all."""
    if not given:
        raise ValueError("candidates is empty. Give numbers of experts, such as range(1, 6).")
    if not any(isinstance(candidate, TreeGate) for candidate in given):
        sizes = sorted({whole_number(g, "Each of candidates") for g in given})
        return dict(zip(sizes, sizes)), lambda model, options: growing_fits(model, sizes, options)
    gates: dict[str, Any] = {}
    counts = [c.fixed_size if isinstance(c, TreeGate) else whole_number(c, "Each of candidates") for c in given]
    labels = {}
    for count, candidate in sorted(zip(counts, given), key=lambda pair: pair[0]):
        label = f"tree {candidate.shape}" if isinstance(candidate, TreeGate) else str(count)
        if gates.setdefault(label, candidate) != candidate:
            raise ValueError(f"Two candidates are a {label}. To compare their formulas, use compare_models.")
        labels[label] = count
    return labels, lambda model, options: _tree_fits(model, gates, options)


def _tree_fits(model: "MixtureOfExperts", gates: dict[str, Any], fit_options: dict[str, Any]) -> Fitted:
    models = {label: with_tree(model, gate) for label, gate in gates.items()}
    with progress_bar(fit_options.get("disp"), "Selecting", len(models), "model") as bar:
        for label, candidate in models.items():
            try:
                yield label, candidate._fit(**{**fit_options, "disp": False})
            except FitError as error:
                yield label, str(error)
            bar.update()


def growing_fits(model: "MixtureOfExperts", sizes: list[int], fit_options: dict[str, Any]) -> Fitted:
    """Each size with its fit, or with why there is none. Sizes in between are fitted too, as stepping stones."""
    model._structure.specification.resized(sizes[-1])
    options = {**fit_options, "disp": False}
    smaller, highest = None, -np.inf
    with progress_bar(fit_options.get("disp"), "Selecting", sizes[-1] - sizes[0] + 1, "model") as bar:
        for g in range(sizes[0], sizes[-1] + 1):
            fitted: MixtureOfExpertsResults | str
            try:
                resized = model._resized(g)
            except ValueError as error:
                resized, fitted, smaller = None, str(error), None
            if resized is not None:
                try:
                    fitted = smaller = resized._fit(smaller=smaller, **options)
                except FitError as error:
                    fitted, smaller = str(error), None
            if smaller is not None and model.priors is None:
                if smaller.llf < highest - 1e-6:
                    fitted = "No fit without a collapsed expert matched the likelihood of fewer experts."
                highest = max(highest, smaller.llf)
            if g in sizes:
                yield g, fitted
            bar.update()


def _cross_validated(folds: list[Fold], fits: Fits, labels: pd.Index, fit_options: dict[str, Any]) -> pd.Series:
    """Each fold gets its own search: a start from the fit to all rows would have seen the held-out ones."""
    options = {name: value for name, value in fit_options.items() if not name.startswith("cov_")} | {"disp": False}
    scores = pd.Series(0.0, labels)
    with progress_bar(fit_options.get("disp"), "Cross-validating", len(folds) * len(labels), "model") as bar:
        for fold in folds:
            training, held_out = fold()
            for g, fitted in fits(training, options):
                scores.loc[g] += np.nan if isinstance(fitted, str) else -2 * held_out_loglike(fitted, held_out)
                bar.update()
    return scores


def _table(results: "dict[Any, MixtureOfExpertsResults]", failures: dict[Any, str]) -> pd.DataFrame:
    rows: dict[int, tuple[Any, ...]] = {
        g: (len(r.params), r.llf, r.aic, r.bic, r.icl, r.converged, ", ".join(r._record.problems))
        for g, r in results.items()
    }
    rows |= {g: (None, np.nan, np.nan, np.nan, np.nan, False, f"not fitted: {why}") for g, why in failures.items()}
    columns = ["n_params", "llf", "aic", "bic", "icl", "converged", "note"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.astype({"n_params": "Int64"}).rename_axis("n_experts")
