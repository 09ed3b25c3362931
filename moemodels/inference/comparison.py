"""A table of fitted models whose likelihoods can be compared."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from moemodels._arguments import listed
from moemodels.errors import warn
from moemodels.likelihood.sources import MemorySource

if TYPE_CHECKING:
    from moemodels.model import MixtureOfExperts
    from moemodels.results import MixtureOfExpertsResults


def compare_models(
    results: "Mapping[Any, MixtureOfExpertsResults] | Iterable[MixtureOfExpertsResults]",
) -> pd.DataFrame:
    """Tabulate the likelihood and the criteria of fits to the same rows, in the order given.

    Parameters
    ----------
    results : list or dict
        Fitted models; a dict's keys name them. They may differ in formulas, families, gates and constraints.

    Raises
    ------
    ValueError
        If the likelihoods do not compare: they are of other rows or another response, one is a density and
        another a probability, or one also models the covariates.
    """
    if not isinstance(results, Iterable):
        raise TypeError("results must be a list or a dict of fitted models.")
    fits = dict(results if isinstance(results, Mapping) else enumerate(results))
    if not fits:
        raise ValueError("results is empty. Give a list or a dict of fitted models.")
    for name, res in fits.items():
        if not hasattr(res, "_record"):
            raise TypeError(
                f"Model {name!r} is a {type(res).__name__}, not a result of MixtureOfExperts.fit. For a plain "
                "regression, fit it with n_experts=1."
            )
    first, *others = fits
    for name in others:
        if obstacle := _obstacle(fits[first].model, fits[name].model):
            raise ValueError(f"Models {first!r} and {name!r} cannot be compared: {obstacle}")
    table = pd.DataFrame([_line(res) for res in fits.values()], pd.Index(list(fits), name="model", tupleize_cols=False))
    if len({round(res.model._source.summary.total_units, 6) for res in fits.values()}) > 1:
        warn("The models have different groups, so the n of their BIC and ICL differs. Those are left out.")
        table[["bic", "icl"]] = np.nan
    table.insert(table.columns.get_loc("icl"), "delta_bic", table["bic"] - table["bic"].min())
    return table


def _line(res: "MixtureOfExpertsResults") -> dict[str, Any]:
    structure = res.model._structure
    return {
        "n_experts": structure.n_experts,
        "family": ", ".join(dict.fromkeys(expert.title for expert in structure.experts)),
        "n_params": res.df_modelwc,
        **{name: getattr(res, name) for name in ("llf", "aic", "bic", "icl", "converged")},
        "note": ", ".join([*res._record.problems, *["priors"] * (res.model.priors is not None)]),
    }


def _obstacle(a: "MixtureOfExperts", b: "MixtureOfExperts") -> str:
    first, second = a._source.summary, b._source.summary
    remedy = "Drop rows with missing values before fitting, and give each model the same response and weights."
    if not np.isclose(first.nobs, second.nobs, rtol=1e-12, atol=0):
        return f"they were fitted to {first.nobs:.10g} and {second.nobs:.10g} rows. {remedy}"
    if not _same_response(a._source, b._source):
        names = listed(dict.fromkeys(" + ".join(summary.response.names) for summary in (first, second)))
        return f"their rows, or their values of the response ({names}), differ. {remedy}"
    if _point_masses(a) != _point_masses(b):
        return "one gives probabilities to values that the other gives a density, so their likelihoods differ in kind."
    if (first.covariates is None) != (second.covariates is None):
        return "one has the joint likelihood of the covariates and the response, and the other a conditional one."
    if first.covariates is not None and second.covariates is not None:
        left, right = (np.sort([own.mean, own.sd]) for own in (first.covariates, second.covariates))
        if first.n_groups != second.n_groups or left.shape != right.shape or not np.allclose(left, right, atol=1e-12):
            return "their gates model different covariates, so their joint likelihoods are of different data."
    return ""


def _same_response(a: Any, b: Any) -> bool:
    """Row by row, in order or by index, where both have the same number at hand; else by their checksums."""
    if isinstance(a, MemorySource) and isinstance(b, MemorySource) and len(a.rows) == len(b.rows):
        first, second = _responses(a), _responses(b)
        if np.array_equal(first, second):
            return True
        if not (first.index.is_unique and second.index.is_unique and first.index.isin(second.index).all()):
            return False
        return np.array_equal(first, second.loc[first.index])
    size = np.arcsinh(np.abs([a.summary.response.low, a.summary.response.high]).max()) * a.summary.nobs
    return bool(abs(a.summary.checksum - b.summary.checksum) <= 1e-12 * size)


def _responses(source: MemorySource) -> pd.DataFrame:
    """The response and the weight of each row. Classes count by their labels, whatever their coding."""
    rows, levels = source.rows, source.summary.response.levels
    values = np.atleast_2d(np.nan_to_num(np.asarray(rows.response))).T
    if levels is not None:
        values = np.array(levels, dtype=object)[values.astype(int)]
    return pd.DataFrame(values, rows.index).assign(weight=1.0 if rows.weights is None else rows.weights)


def _point_masses(model: "MixtureOfExperts") -> set[float] | None:
    """The observable values that get a probability and not a density; None if all do."""
    experts, response = model._structure.experts, model._source.summary.response
    if all(expert.discrete for expert in experts):
        return None
    return {atom for expert in experts for atom in expert.atoms if response.low.min() <= atom <= response.high.max()}
