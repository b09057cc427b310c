"""The Monte Carlo integral of the g-formula, in batches of bounded size."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcausal.errors import ConvergenceError, JaxCausalError
from jaxcausal.estimators.regimes.gformula import draws
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.path_bias import PathBias, SimulatedBias
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.scores import ScoreAccumulator
from jaxcausal.estimators.regimes.gformula.simulated_regime import Answer, SimulatedRegime
from jaxcausal.formulas.expression import History
from jaxcausal.processes.covariates.baseline import BaselineData

BATCH_DRAWS = 2**21
FEWEST_PATHS = 4096  # in a batch, however long the study
MOST_PAIRS = 64  # in a group; a subject who needs more paths gets several groups
WINDOWS = (1, 2, 8)  # how few periods a regime's function is first offered


class SimulationResult(NamedTuple):
    """The outputs are the mean outcome; or the chance of each kind of event in each period."""

    means: np.ndarray  # subjects by outputs
    gradient: np.ndarray  # outputs by parameters
    noise: np.ndarray  # pairs of paths by outputs; its sum of squares is the Monte Carlo variance
    outside: dict[str, float]  # the share of a covariate's draws beyond its observed range


class PathBatch(NamedTuple):
    """Groups of paths. Each group has one subject's first row."""

    first: int
    subjects: np.ndarray


class Hazard(NamedTuple):
    """In the current period, with the design rows that gave it."""

    chance: np.ndarray
    design: np.ndarray


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Paths come in antithetic pairs, at least two pairs from each subject's first row."""

    baseline: BaselineData
    histories: tuple[History, ...]
    covariates: tuple[FittedLaw, ...]
    ranges: dict[str, tuple[float, float]]  # observed, of the normal covariates
    outcome: FittedLaw  # its regression in the last period, or the hazard of the event
    competing: FittedLaw | None  # the hazard of the competing event, which comes first
    last: int  # the position of the last period that is simulated
    regime: SimulatedRegime
    natural: tuple[NaturalValue, ...]  # of each treatment, if the regime reads any
    bias: SimulatedBias | None  # under eta
    inside: np.ndarray | None  # the subgroup that the results are for
    random: bool  # something is drawn
    simulations: int
    seed: int
    windows: list[int | None] = dataclasses.field(default_factory=lambda: [*WINDOWS, None])

    @property
    def layout(self) -> tuple[int, int, int]:
        """The paths in a pair, the groups of a subject, and the pairs in a group."""
        if not self.random:
            return 1, 1, 1
        pairs = max(2, -(-self.simulations // (2 * len(self.baseline.order))))
        groups = -(-pairs // MOST_PAIRS)
        return 2, groups, -(-pairs // groups)

    @property
    def size(self) -> int:
        return int(np.prod(self.layout)) * len(self.baseline.order)

    @property
    def has_events(self) -> bool:
        return self.baseline.roles.event is not None

    @property
    def outputs(self) -> int:
        kinds = 1 + (self.competing is not None)
        return kinds * len(self.baseline.periods) if self.has_events else 1

    @property
    def laws(self) -> list[FittedLaw]:
        """All those that have parameters in theta."""
        natural = self.natural or (() if self.bias is None else (self.bias.natural,))
        optional = (self.competing, self.regime.law, *(x.law for x in natural))
        return [*self.covariates, self.outcome, *filter(None, optional)]

    @property
    def parameter_count(self) -> int:
        return sum(law.size for law in self.laws) + (0 if self.bias is None else self.bias.size)

    def batches(self) -> Iterator[PathBatch]:
        mirrors, groups, pairs = self.layout
        width = (
            len(self.covariates)
            + len(self.natural)
            + 1
            + self.regime.reads_table * self.baseline.frame.shape[1] // 4
        )
        most = max(FEWEST_PATHS, BATCH_DRAWS // (len(self.baseline.periods) * width))
        first, subjects = 0, np.repeat(np.arange(len(self.baseline.order)), groups)
        count = (
            1 if len(self.baseline.periods) == 1 else -(-len(subjects) * mirrors * pairs // most)
        )
        for part in np.array_split(subjects, count):
            yield PathBatch(first, part)
            first += len(part)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One value for each path from one for each group.

        The groups run fastest, since NumPy is slow over a short last axis.
        """
        mirrors, _, pairs = self.layout
        return np.tile(values, mirrors * pairs)

    def start(self, batch: PathBatch) -> Paths:
        subjects = self.spread(batch.subjects)
        return Paths(self.baseline, self.histories, subjects, remember=self.regime.reads_table)

    def uniform(self, batch: PathBatch, period: int, variable: int) -> np.ndarray:
        """The numbers of one variable in one period: the same for every regime and batch size."""
        bits, pairs = np.random.PCG64([self.seed, self.baseline.stream]), self.layout[2]
        bits.advance((variable << 80) + (period << 48) + batch.first * pairs)
        half = np.random.Generator(bits).random((len(batch.subjects), pairs)).T.ravel()
        np.maximum(half, 2.0**-53, out=half)
        return np.concatenate([half, 1 - half])

    def treat(self, paths: Paths, coded: np.ndarray | None) -> None:
        assert coded is not None
        paths.treat(self.regime.coding, coded)

    def treat_naturally(
        self, paths: Paths, batch: PathBatch, theta: np.ndarray, scores: ScoreAccumulator | None
    ) -> None:
        """Give each treatment its natural value, for the regime to read and then replace."""
        for number, natural in enumerate(self.natural, len(self.covariates) + 1):
            if paths.period:
                uniform = self.uniform(batch, paths.period, number)
                coded = natural.draw(paths, theta, uniform, scores)
            else:
                coded = natural.first[paths.subjects]
            paths.treat(natural.coding, coded)

    def within_subgroup(self, weights: np.ndarray) -> np.ndarray:
        """The subjects' shares in the results."""
        weights = weights if self.inside is None else weights * self.inside
        if not weights.any():
            raise ConvergenceError("Nobody in the subgroup has any weight.")
        return weights / weights.sum()

    def follow_regime(
        self,
        paths: Paths,
        batch: PathBatch,
        theta: np.ndarray,
        scores: ScoreAccumulator | None,
        window: int | None,
        answers: list[list[Answer]],
        bias: PathBias | None = None,
    ) -> None:
        """Set this period's treatment, or draw it if the regime is random."""
        regime = self.regime
        self.treat_naturally(paths, batch, theta, scores)
        if bias is not None:
            bias.open(paths)
        if regime.levels is None:
            self.treat(paths, regime.prescribed(paths, window, answers).levels)
            return
        chance, slopes, design = regime.chances(paths, theta, window, answers)
        drawn = draws.categorical(chance, slopes, self.uniform(batch, paths.period, 0))
        if scores is not None:
            scores.enter(drawn, regime.law, design, paths)
        self.treat(paths, regime.levels[drawn.response])

    def advance(
        self, paths: Paths, batch: PathBatch, theta: np.ndarray, scores: ScoreAccumulator | None
    ) -> None:
        """Open the next period and draw its covariates."""
        paths.advance()
        for number, fitted in enumerate(self.covariates, 1):
            design, linear, extras = fitted.predict(paths, theta)
            uniform = self.uniform(batch, paths.period, number)
            drawn = draws.draw(fitted.family, linear, extras, uniform)
            paths.now[fitted.column] = fitted.values(drawn.response, paths)
            if scores is not None:
                scores.enter(drawn, fitted, design, paths)

    def expected(
        self, paths: Paths, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcome's mean on each path, its slope in the linear predictor, and the design."""
        fitted = self.outcome
        design, (linear,), _ = fitted.predict(paths, theta)
        mean, slope = linear, np.ones_like(linear)
        if fitted.family == "count":
            mean = slope = np.exp(np.minimum(linear, 500))
        elif fitted.family != "normal":
            mean = special.expit(linear)
            slope = mean * (1 - mean)
        return fitted.values(mean, paths), fitted.unit * slope, design

    def hazards(self, paths: Paths, theta: np.ndarray) -> tuple[Hazard, Hazard]:
        """Of the event among those who escape the competing event, and of the competing event."""

        def hazard(fitted: FittedLaw | None) -> Hazard:
            if fitted is None:
                return Hazard(np.zeros(paths.size), np.zeros(0))
            design, (linear,), _ = fitted.predict(paths, theta)
            return Hazard(special.expit(linear), design)

        return hazard(self.outcome), hazard(self.competing)

    def run(
        self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = True
    ) -> SimulationResult:
        """The g-formula at the parameters `theta`, with the subjects' first rows so weighted."""
        periods = len(self.baseline.periods)
        while self.regime.reads_table and (window := self.windows[0]) is not None:
            if 4 * window <= periods:
                with contextlib.suppress(JaxCausalError):
                    return self._run(theta, weights, gradient, window)
            self.windows.pop(0)
        return self._run(theta, weights, gradient, None)

    def _run(
        self, theta: np.ndarray, weights: np.ndarray, gradient: bool, window: int | None
    ) -> SimulationResult:
        (mirrors, groups, pairs), order = self.layout, self.baseline.order
        weights = self.within_subgroup(weights)[order]
        total, outcomes = np.zeros((self.outputs, len(theta))), []
        outside = dict.fromkeys(self.ranges, 0.0)
        for batch in self.batches():
            each = self.spread(weights[batch.subjects]) / (mirrors * groups * pairs)
            shape = (mirrors, pairs, len(batch.subjects))
            scores = ScoreAccumulator(shape, self.outputs, len(theta), each if gradient else None)
            self._follow(batch, theta, scores, window, outside)
            outcomes.append(scores.close())
            total += scores.gradient
        for law in self.laws:
            law.to_own_scale(total)
        values = np.concatenate(outcomes, axis=2).reshape(self.outputs, pairs, len(order), groups)
        means, count = values.mean(axis=(1, 3)), pairs * groups
        if self.bias is not None:
            self.bias.require_possible(theta, means @ weights)
        values -= means[:, None, :, None]
        values *= weights[:, None] / np.sqrt(max(1, count * (count - 1)))
        noise = values.reshape(self.outputs, -1).T
        return SimulationResult(means.T[np.argsort(order)], total, noise, outside)

    def _follow(
        self,
        batch: PathBatch,
        theta: np.ndarray,
        scores: ScoreAccumulator,
        window: int | None,
        outside: dict[str, float],
    ) -> None:
        """Simulate a batch through every period, and record each path's outputs."""
        paths = self.start(batch)
        answers = self.regime.no_answers()
        event_free = np.ones(paths.size)
        bias = None if self.bias is None else PathBias(self.bias, theta, paths.size)
        for period in range(self.last + 1):
            if period:
                self.advance(paths, batch, theta, scores)
                for name, (low, high) in self.ranges.items():
                    beyond = (paths.now[name] < low) | (paths.now[name] > high)
                    outside[name] += np.count_nonzero(beyond) / (self.size * self.last)
            if self.has_events or period < self.last:
                self.follow_regime(paths, batch, theta, scores, window, answers, bias)
                if bias is not None:
                    given = paths.treatment[self.regime.coding.column]
                    (bias.multiply if self.has_events else bias.shift)(paths, given)
            if self.has_events:
                event_free = self._events(paths, theta, scores, event_free, bias)
        if not self.has_events:
            self.treat_naturally(paths, batch, theta, scores)
            scores.record({0: self._last_period(paths, theta, scores, window, answers, bias)})
        for rule, own in zip(self.regime.rules, answers, strict=True):
            rule.verify(paths, own)

    def _events(
        self,
        paths: Paths,
        theta: np.ndarray,
        scores: ScoreAccumulator,
        event_free: np.ndarray,
        bias: PathBias | None,
    ) -> np.ndarray:
        """Record the chance of each event in this period, and give that of none so far.

        Events are not drawn: every path goes on, with its chance of being free of them.
        """
        (event, competing), now = self.hazards(paths, theta), paths.period
        spared = event_free * (1 - competing.chance)
        fails = spared * event.chance
        if bias is not None:
            fails = fails * np.exp(np.minimum(bias.total, 300.0))
            scores.add_slopes(now, bias.slopes, fails)
        scores.direct((fails * (1 - event.chance))[None], self.outcome, event.design, paths, now)
        if self.competing is None:
            scores.record({now: fails})
        else:
            other = len(self.baseline.periods) + now
            for output, factor in ((now, -fails), (other, spared)):
                slopes = (factor * competing.chance)[None]
                scores.direct(slopes, self.competing, competing.design, paths, output)
            scores.record({now: fails, other: event_free * competing.chance})
            scores.survive(competing.chance, self.competing, competing.design, paths)
        scores.survive(event.chance, self.outcome, event.design, paths)
        return spared - spared * event.chance

    def _last_period(
        self,
        paths: Paths,
        theta: np.ndarray,
        scores: ScoreAccumulator,
        window: int | None,
        answers: list[list[Answer]],
        bias: PathBias | None,
    ) -> np.ndarray:
        """Each path's expected outcome. A random last treatment is summed over, not drawn."""
        regime = self.regime
        if bias is not None:
            bias.open(paths)
        if regime.levels is None:
            levels = np.array([regime.prescribed(paths, window, answers).levels])
            chance = np.ones((1, paths.size))
        else:
            chance, slopes, usual_design = regime.chances(paths, theta, window, answers)
            likeliest = regime.levels[chance.argmax(axis=0)]
            levels = np.where(chance > 0, regime.levels[:, None], likeliest)
        means = np.empty_like(chance)
        for i, level in enumerate(levels):
            self.treat(paths, level)
            means[i], slope, design = self.expected(paths, theta)
            scores.direct((chance[i] * slope)[None], self.outcome, design, paths)
        expected = (chance * means).sum(axis=0)
        if bias is not None:
            bias.shift(paths, (chance * levels).sum(axis=0))
            scores.add_slopes(0, bias.slopes, 1.0)
            expected, means = expected + bias.total, means - bias.g * levels
        if regime.law is not None:
            scores.direct((slopes * means).sum(axis=1), regime.law, usual_design, paths)
        return expected
