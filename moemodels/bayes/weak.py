"""The default priors. Each is placed on linear predictors, so units, origins and codings do not matter."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from moemodels._types import Array
from moemodels.bayes.spherical import Normal, Spherical, Student, Walled
from moemodels.experts.base import Expert
from moemodels.likelihood.sources import DataSummary
from moemodels.likelihood.structure import Component, Slot, Structure

COEFFICIENT_DF, COEFFICIENT_SCALE, LOG_MEAN_SCALE = 7.0, 5.0, 2.5
NARROWEST, WIDEST = 0.03, 5.0  # the walls of a scale, in standard deviations of the response
SHAPE_SDS = {"log_": 2.0, "atanh_": 1.0, "": 5.0}  # of other parameters, by how their names start


@dataclass(frozen=True)
class Belief:
    """``root @ (full[positions] - centre)`` follows `law`."""

    positions: Array
    centre: Array
    root: Array
    law: Spherical
    text: str


@dataclass(frozen=True)
class Piece:
    """Rows of the whole prior: ``matrix @ params - shift`` follows `law`, and determines the parameters `own`."""

    own: Array
    matrix: Array
    shift: Array
    law: Spherical
    text: str


def weak_pieces(structure: Structure, summary: DataSummary, given: Sequence[int]) -> list[Piece]:
    """A proper prior for the free parameters that are not `given`, conditional on those that are.

    A shared parameter takes its marginal prior once, and each expert's own are conditional on it.
    """
    k, pieces = len(structure.names), []
    is_shared = np.array([label.startswith("shared:") for label in structure.labels])
    settled = np.zeros(k + 1, dtype=bool)  # the last entry stands for fixed coefficients, whose source is -1
    settled[[*given, -1]] = True
    for belief in _beliefs(structure, summary):
        source = structure.source[belief.positions]
        stage = 2 * is_shared[belief.positions] + settled[source]
        order = np.argsort(stage, kind="stable")
        source, stage = source[order], stage[order]
        # Each row of a triangular root is one coefficient's deviation from what those after it predict.
        root = np.linalg.qr(belief.root[:, order], mode="r")
        gap = (belief.centre - structure.constants[belief.positions])[order]
        for rows in (stage == 0, stage == 2):
            if rows.any():
                matrix = root[rows] @ (source[:, None] == np.arange(k))
                pieces.append(Piece(source[rows], matrix, root[rows] @ gap, belief.law, belief.text))
        settled[source] = True
    return pieces


def _beliefs(structure: Structure, summary: DataSummary) -> Iterator[Belief]:
    forks: dict[str, list[Slot]] = {}
    for slot in structure.slots:
        if slot.expert is None:
            forks.setdefault(slot.owner.rpartition(".")[0], []).append(slot)
    for slots in forks.values():
        yield _log_odds(slots, summary)
    for component in structure.components:
        for positions in component.positions:
            slots = [slot for slot in structure.slots if slot.span.start in positions]
            yield from _of_density(component, slots, summary, _effect_sizes(structure, summary))


def _whitener(slot: Slot, summary: DataSummary) -> Array:
    return summary.whiteners.get(slot.design, np.eye(len(slot.names)))


def _positions(slots: Sequence[Slot]) -> Array:
    return np.concatenate([np.arange(slot.span.start, slot.span.stop) for slot in slots])


def _log_odds(slots: Sequence[Slot], summary: DataSummary) -> Belief:
    """Scores against a reference, correlated so that every pair of classes has the same prior."""
    contrasts = np.linalg.inv(np.linalg.cholesky((np.eye(len(slots)) + 1) / 2))
    root = np.kron(contrasts, _whitener(slots[0], summary)) / COEFFICIENT_SCALE
    text = f"t({COEFFICIENT_DF:g}, 0, {COEFFICIENT_SCALE:g}) on all log odds"
    return Belief(_positions(slots), np.zeros(len(root)), root, Student(COEFFICIENT_DF), text)


def _around(slot: Slot, summary: DataSummary, level: float, scale: float, law: Spherical, text: str) -> Belief:
    """A predictor that is near `level` in every row: the length is its root-mean-square distance over `scale`."""
    whitener = _whitener(slot, summary)
    means = summary.means.get(slot.design, np.ones(1))
    ones = linalg.solve_triangular(whitener, linalg.solve_triangular(whitener, means, trans="T"))
    return Belief(_positions([slot]), level * ones, whitener / scale, law, text)


def _of_density(
    component: Component, slots: Sequence[Slot], summary: DataSummary, effects: dict[str, float]
) -> Iterator[Belief]:
    expert = component.expert
    regressions = [slot for slot in slots if slot.predictor.role == "mean"]
    if regressions and expert.classes is not None and len(regressions) == len(expert.classes) - 1:
        yield _log_odds(regressions, summary)
    elif regressions:
        offset = summary.means.get("offset", 0.0) if component.covariates is None else 0.0
        for slot, level in zip(regressions, _typical_predictors(expert) - offset):
            size = (LOG_MEAN_SCALE if expert.link == "log" else COEFFICIENT_SCALE) * slot.predictor.unit
            text = f"t({COEFFICIENT_DF:g}, {level:.4g}, {size:.4g}) on the predictor"
            yield _around(slot, summary, level, size, Student(COEFFICIENT_DF), text)
    for slot, typical, scale in _other_parameters(expert, slots):
        label = slot.predictor.label
        if label in effects:
            scale = _Scale(np.log(expert.unit * effects[label]), 1.0)
        if scale is not None:
            ends = np.sort(scale.at(np.array([NARROWEST, WIDEST])))
            text = f"flat, with soft walls at log({np.exp(ends[0]):.3g}) and log({np.exp(ends[1]):.3g})"
            yield _around(slot, summary, ends.mean(), abs(scale.power) / 2, Walled(NARROWEST / WIDEST), text)
        else:
            sd = next(sd for start, sd in SHAPE_SDS.items() if _is_named(slot, start)) * slot.predictor.unit
            yield _around(slot, summary, typical, sd, Normal(), f"normal({typical:.4g}, {sd:.4g})")


def _is_named(slot: Slot, start: str) -> bool:
    return f":{start}" in f":{slot.predictor.label}"


def _effect_sizes(structure: Structure, summary: DataSummary) -> dict[str, float]:
    """By the name of its parameter, the size of a random effect that moves the response by one unit."""
    if "random" not in structure.columns:
        return {}
    sizes = np.linalg.norm(np.linalg.inv(summary.whiteners["random"]), axis=1)
    return {f"log_sd({column})": size for column, size in zip(structure.columns["random"].names, sizes)}


def _typical_predictors(expert: Expert) -> Array:
    mean = expert.response.mean
    levels = np.ravel(expert.working_response(mean if len(mean) == 1 else mean[:, None]))
    return levels if expert.classes is None else np.zeros_like(levels)


@dataclass(frozen=True)
class _Scale:
    """A parameter that is linear in the log of the density's width, relative to the response's."""

    level: float
    power: float

    def at(self, width: Array) -> Array:
        return self.level + self.power * np.log(width)


def _other_parameters(expert: Expert, slots: Sequence[Slot]) -> Iterator[tuple[Slot, float, _Scale | None]]:
    """Each parameter beside the regression, its typical value, and whether it is a scale, which can collapse.

    Names and signs differ by family, so the expert is asked: a scale's starting value follows the log of the
    residual spread, or else it moves the expert's own measure of its width.
    """
    units = np.array([slot.predictor.unit for slot in slots if slot.predictor.role == "mean"])
    others = [slot for slot in slots if slot.predictor.role != "mean"]
    if not others:
        return
    typical, narrow, narrower = (
        np.array([np.ravel(value)[0] for value in expert.start(list(share * units[:, None]))])
        for share in (1, 1e-3, 1e-4)
    )
    eta = np.zeros((len(slots), 1 + len(others)))  # the typical values, then each other parameter raised by 1
    is_mean = np.array([slot.predictor.role == "mean" for slot in slots])
    eta[is_mean] = _typical_predictors(expert)[: len(units), None]
    eta[~is_mean] = typical[:, None] + np.eye(len(others), 1 + len(others), 1)
    widths = expert.log_spread(*eta)
    for j, slot in enumerate(others):
        scale = None
        if _is_named(slot, "log_"):
            if power := round((narrow[j] - narrower[j]) / np.log(10), 1):
                scale = _Scale(narrow[j] - power * np.log(1e-3), power)
            elif widths is not None and slot.predictor.role == "scale" and (rate := widths[1 + j] - widths[0]):
                scale = _Scale(typical[j] - widths[0] / rate, 1 / rate)
        yield slot, typical[j], scale
