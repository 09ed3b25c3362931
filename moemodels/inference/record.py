"""A fit as plain data, with what the user should be told about it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from moemodels._arguments import listed
from moemodels._types import Array
from moemodels.errors import SearchWarning, SeparationWarning
from moemodels.inference.covariance import Covariance, CovarianceRequest, estimate_covariance
from moemodels.likelihood.objective import Objective
from moemodels.likelihood.sources import Source
from moemodels.optimize.ascent import CONVERGED, MAXITER
from moemodels.optimize.collapse import fewest_rows
from moemodels.optimize.fit import Optimum
from moemodels.optimize.search import Settings

WARNINGS: dict[str, type[Warning]] = {
    "convergence": ConvergenceWarning,
    "separation": SeparationWarning,
    "search": SearchWarning,
    "experts": UserWarning,
    "covariance": UserWarning,
    "prior": UserWarning,
}
_TRUSTED_REPEATS = 3


@dataclass(frozen=True)
class FitRecord:
    params: Array
    covariance: Covariance
    llf: float
    llf_conditional: float
    log_prior: float
    entropy: float
    shares: Array
    converged: bool
    iterations: int
    history: Array
    starts: pd.DataFrame
    n_reached: int
    rows_searched: int
    method: str
    problems: dict[str, str]  # by key of WARNINGS


def record_fit(
    objective: Objective, source: Source, optimum: Optimum, settings: Settings, request: CovarianceRequest
) -> FitRecord:
    sums, run, outcome, theta = optimum.sums, optimum.run, optimum.outcome, optimum.theta
    covariance = estimate_covariance(request, objective, source, theta, sums.outer[0], optimum.curvature)
    llf = float(sums.value[0])
    starts = pd.DataFrame(
        [(r.kind, r.value, r.iterations, r.status) for r in outcome.runs],
        columns=["kind", "llf" if objective.prior is None else "log_posterior", "iterations", "status"],
    ).rename_axis("start")
    problems = {
        "convergence": _convergence(optimum, settings),
        "experts": _weak_experts(objective, optimum),
        "separation": _separation(objective, optimum, covariance),
        "covariance": _few_units(objective, covariance),
        "search": _search(optimum, objective),
    }
    params = objective.coordinates.to_params(theta)
    if objective.prior is not None:
        problems["prior"] = objective.prior.conflict(params, covariance.of_slopes(covariance.directions))
    return FitRecord(
        params,
        covariance,
        llf,
        llf - source.covariate_loglike(objective, theta) if objective.structure.gate.joint else llf,
        optimum.log_prior,
        float(sums.entropy[0]),
        sums.share[0] / sums.share[0].sum(),
        run.status == CONVERGED and optimum.curvature.is_maximum,
        run.iterations,
        np.array(run.history),
        starts,
        outcome.n_reached,
        outcome.rows_searched,
        settings.method,
        {key: text for key, text in problems.items() if text},
    )


def _convergence(optimum: Optimum, settings: Settings) -> str:
    unreliable = "The estimates and their standard errors are unreliable."
    if optimum.run.status == MAXITER:
        faster = ", or use method='auto'" if settings.method == "mm" else ""
        return f"The fit did not converge in {optimum.run.iterations} iterations. {unreliable} Raise maxiter{faster}."
    if optimum.run.status != CONVERGED:
        return f"The fit did not converge: no step raises the likelihood. {unreliable} Try other starts or links."
    if not optimum.curvature.is_maximum:
        return (
            "The fit did not converge to a maximum: it stopped at a saddle point or on a boundary, so it has no "
            "standard errors. Try other starts, or fewer experts."
        )
    return ""


def _separation(objective: Objective, optimum: Optimum, covariance: Covariance) -> str:
    names = np.array(objective.structure.names)[covariance.undetermined()]
    if not len(names) or not optimum.curvature.is_maximum:
        return ""
    limits = {name for component in objective.structure.components for name in component.expert.parameters}
    if all(name.partition(":")[2] in limits for name in names):
        cause = "They are at a boundary, where the family turns into a simpler one (a t with infinite df is Gaussian)."
    else:
        cause = (
            "This is separation (a gate or an expert has become a step, and its coefficients run to infinity), or "
            "the parameters are not identified."
        )
    edges = {name for expert in objective.structure.experts for name in expert.edge_parameters}
    if at_edge := [name for name in names if name.partition(":")[2] in edges]:
        cause += (
            f" With {listed(at_edge)} infinite, that expert's regression is the edge of the data, where its "
            "standard errors do not hold either."
        )
    return (
        f"The data do not determine {listed(names, 12)}. {cause} They get no standard errors; predictions remain "
        "finite, and the other errors hold these limits fixed."
        + (" For finite estimates use a weak prior: priors='weak'." if objective.prior is None else "")
    )


def _weak_experts(objective: Objective, optimum: Optimum) -> str:
    structure, coordinates = objective.structure, objective.coordinates
    if structure.n_experts == 1:
        return ""
    scaled = coordinates.coefficients(optimum.theta) / coordinates.units
    for a, b in combinations(range(structure.n_experts), 2):
        if structure.experts[a] is structure.experts[b]:
            gap = scaled[structure.positions_of(a)] - scaled[structure.positions_of(b)]
            if (np.abs(gap) < 1e-3).all() and optimum.curvature.flat.any():
                return f"Experts {a} and {b} coincide, so the data do not support this many. Lower n_experts."
    mass = optimum.sums.mass[0]
    small = np.flatnonzero(mass < np.maximum(2 * fewest_rows(structure), 1))
    if len(small):
        return (
            f"Expert {small[0]} rests on about {mass[small[0]]:.1f} rows, so it may fit chance alone and its "
            "standard errors are too small. Consider fewer experts."
        )
    return ""


def _few_units(objective: Objective, covariance: Covariance) -> str:
    k = objective.coordinates.size
    if covariance.cov_type in ("HC0", "opg") and objective.n_units <= k and objective.prior is None:
        return (
            f"{objective.n_units} independent units are too few for a {covariance.cov_type} covariance of {k} "
            "parameters. Use cov_type='nonrobust'."
        )
    return ""


def _search(optimum: Optimum, objective: Objective) -> str:
    reached, runs = optimum.outcome.n_reached, len(optimum.outcome.runs)
    if objective.structure.n_experts == 1 or runs <= _TRUSTED_REPEATS or reached >= _TRUSTED_REPEATS:
        return ""
    return (
        f"Only {reached} of {runs} starts reached this optimum, so a better one may exist. "
        "Compare fits with other values of rng, or raise n_starts."
    )
