"""The summary of a fitted model."""

from collections.abc import Iterator
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from moemodels.optimize.ascent import SPURIOUS
from moemodels.report.estimates import tidy, without_many_zeros
from moemodels.report.tables import Report, Table, number

if TYPE_CHECKING:
    from moemodels.results import MixtureOfExpertsResults


def summarise(res: "MixtureOfExpertsResults", yname: str | None, title: str | None, alpha: float) -> Report:
    table, omitted = without_many_zeros(tidy(res, alpha))
    blocks = [_header(res, yname), *_blocks(res, table, alpha)]
    return Report(title or "Mixture of Experts Results", blocks, [*_notes(res), *omitted])


def _header(res: "MixtureOfExpertsResults", yname: str | None) -> Table:
    model, record = res.model, res._record
    structure, data = model._structure, model._source.summary
    left = [
        ("Dep. Variable:", yname or model.endog_names),
        ("Experts:", str(structure.n_experts)),
        ("Family:", ", ".join(dict.fromkeys(expert.title for expert in structure.experts))),
        ("Gate:", structure.gate.name),
        ("Method:", f"{'Quasi-ML' if model.priors is None else 'MAP'}, {record.method}"),
        ("Converged:", f"{'yes' if record.converged else 'NO'}, {record.iterations} iterations"),
        ("Starts at optimum:", f"{record.n_reached} of {len(record.starts)}"),
        ("Covariance Type:", res.cov_type),
    ]
    right = [
        ("No. Observations:", f"{data.nobs:.12g}"),
        *([("No. Groups:", str(data.n_groups))] if data.n_groups else []),
        ("Dropped (missing):", str(data.n_missing)),
        ("No. Parameters:", str(len(res.params))),
        ("Log-Likelihood:", f"{res.llf:.3f}"),
        *([("Conditional LL:", f"{res.llf_conditional:.3f}")] if structure.gate.joint else []),
        *([("Log-Posterior:", f"{res.llf + record.log_prior:.3f}")] if model.priors is not None else []),
        ("AIC:", f"{res.aic:.3f}"),
        ("BIC:", f"{res.bic:.3f}"),
        ("ICL:", f"{res.icl:.3f}"),
    ]
    return Table("", (), [(*a, *b) for a, b in zip_longest(left, right, fillvalue=("", ""))], labels=(0, 2))


def _blocks(res: "MixtureOfExpertsResults", table: pd.DataFrame, alpha: float) -> Iterator[Table]:
    structure, letter = res.model._structure, "t" if res.use_t else "z"
    header = ("", "coef", "std err", letter, f"P>|{letter}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
    lines: dict[str, list[tuple[str, ...]]] = {}
    for row in table.itertuples():
        block = row.part if row.part.startswith("expert") else "gate"
        shown = row.term if block == row.part else f"{row.part}:{row.term}"
        shown += f" ({row.status})" if row.status in ("shared", "fixed") else ""
        cells: tuple[str, ...] = ("",) * 5
        if row.status != "fixed":
            test = (f"{row.statistic:.3f}", f"{row.p_value:.3f}")
            if np.isnan(row.statistic):
                test = ("-", "-") if np.isnan(row.std_err) else ("", "")
            cells = (number(row.std_err), *test, number(row.lower), number(row.upper))
        lines.setdefault(block, []).append((shown, number(row.estimate), *cells))
    for z, expert in enumerate(structure.experts):
        own_lines = lines.get(f"expert{z}", [])
        yield Table(
            f"Expert {z}: {expert.title}, share {res.shares.iloc[z]:.3f}", header if own_lines else (), own_lines
        )
    if outline := structure.gate.outline(res._record.shares):
        yield Table("Gate tree", ("node", "share"), outline)
    if "gate" in lines:
        yield Table(f"Gate: {structure.gate.description}", header, lines["gate"])


def _notes(res: "MixtureOfExpertsResults") -> list[str]:
    model, record = res.model, res._record
    notes = [f"Warning: {text}" for text in record.problems.values()]
    if model.priors is None:
        notes.append(f"Standard errors are from {record.covariance.description}.")
    elif res.cov_type == "nonrobust":
        notes.append(
            "The log posterior was maximised; Log-Likelihood leaves the prior out. Intervals are credible intervals "
            "from a Gaussian approximation at the mode, and z and P>|z| refer to that approximation."
        )
    else:
        notes.append(
            "The log posterior was maximised; Log-Likelihood leaves the prior out. Intervals are from "
            f"{record.covariance.description}: they show the sampling variation of the mode, not its pull to the prior."
        )
    if model._structure.gate.joint:
        notes.append(
            "The likelihood is that of covariates and response together; do not rank it with conditional ones."
        )
    if len(passed_over := record.starts[record.starts["status"] == SPURIOUS]):
        objective = "log-likelihood" if model.priors is None else "log posterior"
        notes.append(
            f"A start reached a {objective} of {passed_over.iloc[:, 1].max():.3f}, but only through a step in the gate "
            "or an expert on a handful of rows; the gain is within chance, so it was passed over."
        )
    if record.rows_searched < model._source.summary.n_rows:
        notes.append(f"Starts were compared on {record.rows_searched} sampled rows, and finished on all.")
    return [*notes, *model._notes]
