"""The search for the best optimum: rounds of raced starts and moves, on a sample if the data is large."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from moemodels._types import Array
from moemodels.likelihood.objective import MemoryObjective, Objective
from moemodels.optimize.ascent import CONVERGED, OUTPACED, Ascent, Limits, Run
from moemodels.optimize.blockwise import BlockwiseMM
from moemodels.optimize.partitions import Partitioner
from moemodels.optimize.starts import parameters_from_labels

SAME_OPTIMUM = 0.01  # runs that end this close in log-likelihood count as having found one optimum
_RACE_TOL = 1e-3
_RACE_MAXITER = 150
_MM_STEPS = 4
_ROUND = 16
_SAMPLE_ROWS, _SAMPLE_ROWS_A_PARAMETER = 4000, 50
_FINALISTS = 3


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    n_starts: int | None = None  # None lets the search decide
    maxiter: int = 1000
    tol: float = 1e-8
    tick: Callable[[], Any] = lambda: None

    def ascent(self, objective: Objective) -> Ascent:
        return BlockwiseMM(objective) if self.method == "mm" else Ascent(objective)


@dataclass
class Seeds:
    """Starts from outside the search."""

    runs: list[Run] = field(default_factory=list)  # they climb on all rows and are never dropped
    smaller: tuple[Objective, Array] | None = None  # a fit with one expert fewer, whose experts get split
    similar: list[tuple[Objective, Array]] = field(default_factory=list)  # fits that lend their labels


@dataclass
class Outcome:
    best: Run | None  # None if no start is usable
    runs: list[Run]  # every start, on the rows that were searched
    n_reached: int  # how many of them reached the winner's optimum
    rows_searched: int


def search(objective: Objective, settings: Settings, rng: np.random.Generator, seeds: Seeds) -> Outcome:
    """`settings.n_starts` may be 0, to climb from the seeds alone."""
    final = Limits(settings.maxiter, settings.tol, tick=settings.tick)
    ascent = settings.ascent(objective)
    if seeds.runs:
        ascent.climb(seeds.runs, final)
    runs: list[Run] = []
    finalists: list[tuple[Run, Run]] = []
    size = max(_SAMPLE_ROWS, _SAMPLE_ROWS_A_PARAMETER * objective.coordinates.size)
    searched = objective.n_rows
    while settings.n_starts != 0:
        sample = objective.sample(size if objective.n_rows > 2 * size else objective.n_rows, rng)
        searched = sample.n_rows
        runs = _Rounds(sample, settings, rng, seeds).run()
        finalists = _finish(objective, sample, runs, settings, rng)
        if finalists or searched >= objective.n_rows or size >= min(objective.largest_sample, 50 * _SAMPLE_ROWS):
            break
        size *= 8  # an expert too rare for the sample may have rows enough in a larger one
    finalists += [(run, run) for run in seeds.runs if run.usable]
    if not finalists:
        return Outcome(None, [*seeds.runs, *runs], 0, searched)
    best = max(finalists, key=lambda pair: pair[1].value + 1e-6 * (pair[1].status == CONVERGED))[1]
    winners = [origin.value for origin, end in finalists if end.value > best.value - SAME_OPTIMUM]
    reached = [r for r in (*seeds.runs, *runs) if r.usable and any(abs(r.value - v) < SAME_OPTIMUM for v in winners)]
    return Outcome(best, [*seeds.runs, *runs], len(reached), searched)


def distinct_leaders(runs: Sequence[Run], count: int) -> list[Run]:
    leaders: list[Run] = []
    for run in sorted((run for run in runs if run.usable), key=lambda run: -run.value):
        if len(leaders) < count and (not leaders or run.value < leaders[-1].value - SAME_OPTIMUM):
            leaders.append(run)
    return leaders


def _finish(
    objective: Objective, sample: MemoryObjective, runs: list[Run], settings: Settings, rng: np.random.Generator
) -> list[tuple[Run, Run]]:
    """Take the leaders to full precision on all rows. Each comes back beside the run that it continues."""
    if sample.n_rows == objective.n_rows:
        ascent = settings.ascent(objective)
        while leaders := distinct_leaders(runs, 1):  # a leader may yet collapse; then the next one is tried
            remaining = settings.maxiter - leaders[0].iterations
            if remaining > 0 and settings.method != "mm":
                ascent.climb(leaders, Limits(remaining, settings.tol, tick=settings.tick))
            if leaders[0].usable:
                return [(leaders[0], leaders[0])]
        return []
    origins = distinct_leaders([run for run in runs if run.status != OUTPACED], _FINALISTS)
    pairs, rows = [(run, run) for run in origins], sample.n_rows
    while pairs and rows < objective.n_rows:
        # A rival far behind on this sample, by more than sampling could explain, stays behind on the next.
        lead = max(end.value for _, end in pairs)
        pairs = [(origin, end) for origin, end in pairs if lead - end.value < np.sqrt(rows)]
        rows = rows * 10 if rows * 10 <= min(objective.n_rows / 4, objective.largest_sample) else objective.n_rows
        last = rows >= objective.n_rows
        stage = objective if last else objective.sample(rows, rng)
        moved = [Run(end.kind, end.theta, damping=1e-3) for _, end in pairs]
        tol = settings.tol if last else _RACE_TOL
        settings.ascent(stage).climb(moved, Limits(settings.maxiter, tol, rival=-np.inf, tick=settings.tick))
        kept = moved if last else distinct_leaders(moved, _FINALISTS)
        pairs = [(origin, end) for (origin, _), end in zip(pairs, moved) if end.usable and any(end is k for k in kept)]
    return pairs


class _Rounds:
    def __init__(self, objective: MemoryObjective, settings: Settings, rng: np.random.Generator, seeds: Seeds) -> None:
        self.objective, self.settings, self.rng, self.seeds = objective, settings, rng, seeds
        self.ascent = settings.ascent(objective)
        self.runs: list[Run] = []
        self.n_fresh = 0

    def run(self) -> list[Run]:
        objective, n_starts = self.objective, self.settings.n_starts
        if objective.structure.n_experts == 1:
            self._race([("all rows", np.ones((1, objective.n_units)))])
            return self.runs
        self.partitioner = Partitioner(objective, self.rng)
        if n_starts is None and self.settings.method == "mm":
            n_starts = _ROUND // 2
        self._race([*self._borrowed(), *self._fresh(min(n_starts or _ROUND, 4 * _ROUND))])
        if n_starts is None:
            self._adapt()
        while self.n_fresh < (n_starts or 0):
            self._race(self._fresh(min((n_starts or 0) - self.n_fresh, 4 * _ROUND)))
        return self.runs

    def _adapt(self) -> None:
        """More rounds, until the best optimum has stood for as long as the surface's ruggedness demands."""
        g, idle = self.objective.structure.n_experts, 0
        for _ in range(10 + 5 * g):
            best = self._best()
            usable = [run for run in self.runs if run.usable]
            hits = sum(run.value > best - SAME_OPTIMUM for run in usable)
            if hits >= 0.7 * len(self.runs) or (idle >= 1 and hits >= 0.3 * len(self.runs)):
                break
            if idle >= (g if hits >= 4 else 2 * g):
                break
            leaders = distinct_leaders(self.runs, 3)
            self._race([*self._moves(leaders, 12), *self._fresh(4 if leaders else _ROUND)])
            idle = 0 if self._best() > best + 10 * SAME_OPTIMUM else idle + 1

    def _best(self) -> float:
        return max((run.value for run in self.runs if run.usable), default=-np.inf)

    def _fresh(self, count: int) -> list[tuple[str, Array]]:
        kinds, starts = self.partitioner.kinds(), []
        unlike = len(set(self.objective.structure.kinds)) > 1
        for number in range(self.n_fresh, self.n_fresh + count):
            kind = kinds[number % len(kinds)]
            labels = self.partitioner.fresh(kind, first=number == kinds.index(kind))
            starts.append((kind, self.rng.permutation(labels) if unlike else labels))
        self.n_fresh += count
        return starts

    def _moves(self, leaders: list[Run], count: int) -> list[tuple[str, Array]]:
        if not leaders:
            return []
        log_joints = self.objective.log_joint(np.array([run.theta for run in leaders]))
        odds = 0.4 ** np.arange(len(leaders))
        return [self.partitioner.moved(log_joints[i]) for i in self.rng.choice(len(odds), count, p=odds / odds.sum())]

    def _borrowed(self) -> list[tuple[str, Array]]:
        def posterior(other: Objective, theta: Array) -> Array:
            return self.objective.for_structure(other.structure).posterior(theta[None])[0]

        starts = [("simpler family", posterior(*fit)) for fit in self.seeds.similar]
        if self.seeds.smaller:
            labels = posterior(*self.seeds.smaller)
            starts += [("split", self.partitioner.grown(labels)) for _ in range(_ROUND // 2)]
        return starts

    def _race(self, starts: list[tuple[str, Array]]) -> None:
        settings = self.settings
        theta = parameters_from_labels(self.objective, self.ascent, np.array([labels for _, labels in starts]))
        runs = [Run(kind, own) for (kind, _), own in zip(starts, theta)]
        if settings.method == "mm":
            limits = Limits(settings.maxiter, settings.tol, tick=settings.tick)
        else:
            mm_steps = _MM_STEPS if self.objective.structure.n_experts > 1 else 0
            maxiter, tol = min(settings.maxiter, _RACE_MAXITER), max(settings.tol, _RACE_TOL)
            limits = Limits(maxiter, tol, mm_steps, self._best(), settings.tick)
        self.ascent.climb(runs, limits)
        self.runs += runs
