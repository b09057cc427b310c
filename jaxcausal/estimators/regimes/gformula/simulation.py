"""The Monte Carlo integral of the g-formula, in batches of bounded size."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxcausal.errors import JaxCausalError
from jaxcausal.estimators.regimes.gformula import draws
from jaxcausal.estimators.regimes.gformula.ledger import ScoreAccumulator
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.policy import Coding, Rule, reads_table
from jaxcausal.estimators.regimes.gformula.recipes import FittedLaw
from jaxcausal.estimators.regimes.gformula.sources import BaselineData
from jaxcausal.formulas.expression import History

BATCH_DRAWS = 2**21
FEWEST_PATHS = 4096  # in a batch, however long the study
MOST_PAIRS = 64  # in a group; a subject who needs more paths gets several groups
WINDOWS = (1, 2, 8)  # how few periods a regime's function is first offered


class Result(NamedTuple):
    """`means` is by subject. The sum of squares of `noise` is the Monte Carlo variance."""

    means: np.ndarray
    gradient: np.ndarray
    noise: np.ndarray
    outside: dict[str, float]  # the share of a covariate's draws beyond its observed range


class Batch(NamedTuple):
    """Groups of paths. Each group has one subject's first row."""

    first: int
    subjects: np.ndarray


@dataclasses.dataclass(frozen=True)
class Policy:
    """p(a) = h rule(a) + (1 - h) observed(a), over `support` unless the rule is deterministic."""

    coding: Coding
    rule: Rule
    support: np.ndarray | None = None
    observed: FittedLaw | Rule | None = None
    h: float = 1.0

    @property
    def rules(self) -> list[Rule]:
        return [rule for rule in (self.rule, self.observed) if isinstance(rule, Rule)]

    @property
    def model(self) -> FittedLaw | None:
        return self.observed if isinstance(self.observed, FittedLaw) else None

    @property
    def reads_table(self) -> bool:
        return any(reads_table(rule.rule) for rule in self.rules)

    def chances(
        self, paths: Paths, theta: np.ndarray, window: int | None, records: tuple[list, list]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance of each level, its derivatives in the fitted rule, and that rule's design."""
        assert self.support is not None
        chance = self.rule.apply(paths, window, records[0])
        if self.rule.support is None:
            chance = chance == self.support[:, None]
        chance, slopes, design = self.h * chance, np.zeros((0, *chance.shape)), np.zeros(0)
        if isinstance(self.observed, Rule):
            chance += (1 - self.h) * self.observed.apply(paths, window, records[1])
        elif self.observed is not None:
            design, linear, extras = self.observed.predict(paths, theta)
            fitted, changes = draws.probabilities(self.observed.family, linear, extras)
            rows = np.searchsorted(self.support, self.observed.levels)
            slopes = np.zeros((len(changes), *chance.shape))
            chance[rows] += (1 - self.h) * fitted
            slopes[:, rows] = (1 - self.h) * changes
        return chance, slopes, design


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Paths come in antithetic pairs, at least two pairs from each subject's first row."""

    sources: BaselineData
    histories: tuple[History, ...]
    covariates: tuple[FittedLaw, ...]
    ranges: dict[str, tuple[float, float]]  # observed, of the normal covariates
    outcome: FittedLaw
    policy: Policy
    random: bool  # something is drawn
    simulations: int
    seed: int
    windows: list[int | None] = dataclasses.field(default_factory=lambda: [*WINDOWS, None])

    @property
    def layout(self) -> tuple[int, int, int]:
        """The paths in a pair, the groups of a subject, and the pairs in a group."""
        if not self.random:
            return 1, 1, 1
        pairs = max(2, -(-self.simulations // (2 * len(self.sources.order))))
        groups = -(-pairs // MOST_PAIRS)
        return 2, groups, -(-pairs // groups)

    @property
    def size(self) -> int:
        return int(np.prod(self.layout)) * len(self.sources.order)

    def batches(self) -> Iterator[Batch]:
        mirrors, groups, pairs = self.layout
        width = (
            len(self.covariates) + 1 + self.policy.reads_table * self.sources.frame.shape[1] // 4
        )
        most = max(FEWEST_PATHS, BATCH_DRAWS // (len(self.sources.periods) * width))
        first, subjects = 0, np.repeat(np.arange(len(self.sources.order)), groups)
        count = 1 if len(self.sources.periods) == 1 else -(-len(subjects) * mirrors * pairs // most)
        for part in np.array_split(subjects, count):
            yield Batch(first, part)
            first += len(part)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """One value for each path from one for each group."""
        mirrors, _, pairs = self.layout
        return np.tile(np.repeat(values, pairs), mirrors)

    def start(self, batch: Batch) -> Paths:
        subjects = self.spread(batch.subjects)
        return Paths(self.sources, self.histories, subjects, remember=self.policy.reads_table)

    def uniform(self, batch: Batch, period: int, variable: int) -> np.ndarray:
        """The numbers of one variable in one period: the same for every regime and batch size."""
        bits, pairs = np.random.PCG64([self.seed, self.sources.stream]), self.layout[2]
        bits.advance((variable << 80) + (period << 48) + batch.first * pairs)
        half = np.random.Generator(bits).random(len(batch.subjects) * pairs).clip(2.0**-53)
        return np.concatenate([half, 1 - half])

    def advance(
        self, paths: Paths, batch: Batch, theta: np.ndarray, ledger: ScoreAccumulator | None
    ) -> None:
        """Open the next period and draw its covariates."""
        paths.advance()
        for number, recipe in enumerate(self.covariates, 1):
            design, linear, extras = recipe.predict(paths, theta)
            uniform = self.uniform(batch, paths.period, number)
            drawn = draws.draw(recipe.family, linear, extras, uniform)
            paths.now[recipe.column] = recipe.values(drawn.response, paths)
            if ledger is not None:
                ledger.enter(drawn, recipe, design, paths)

    def expected(
        self, paths: Paths, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The outcome's mean on each path, its slope in the linear predictor, and the design."""
        recipe = self.outcome
        design, (linear,), _ = recipe.predict(paths, theta)
        mean, slope = linear, np.ones_like(linear)
        if recipe.family == "count":
            mean = slope = np.exp(np.minimum(linear, 500))
        elif recipe.family != "normal":
            mean = special.expit(linear)
            slope = mean * (1 - mean)
        return recipe.values(mean, paths), recipe.unit * slope, design

    def run(self, theta: np.ndarray, weights: np.ndarray, *, gradient: bool = True) -> Result:
        """The g-formula at the parameters `theta`, with the subjects' first rows so weighted."""
        periods = len(self.sources.periods)
        while self.policy.reads_table and (window := self.windows[0]) is not None:
            if 4 * window <= periods:
                with contextlib.suppress(JaxCausalError):
                    return self._run(theta, weights, gradient, window)
            self.windows.pop(0)
        return self._run(theta, weights, gradient, None)

    def _run(
        self, theta: np.ndarray, weights: np.ndarray, gradient: bool, window: int | None
    ) -> Result:
        (mirrors, groups, pairs), order = self.layout, self.sources.order
        weights = weights[order] / weights.sum()
        total, outcomes, outside = np.zeros(len(theta)), [], dict.fromkeys(self.ranges, 0.0)
        for batch in self.batches():
            each = self.spread(weights[batch.subjects]) / (mirrors * groups * pairs)
            shape = (mirrors, len(batch.subjects), pairs)
            ledger = ScoreAccumulator(shape, len(theta), each if gradient else None)
            outcomes.append(ledger.close(self._follow(batch, theta, ledger, window, outside)))
            total += ledger.gradient
        values = np.concatenate(outcomes).reshape(len(order), -1)
        means, count = np.empty(len(order)), values.shape[1]
        means[order] = values.mean(axis=1)
        noise = (
            weights[:, None] * (values - means[order, None]) / np.sqrt(max(1, count * (count - 1)))
        )
        return Result(means, total, noise, outside)

    def _follow(
        self,
        batch: Batch,
        theta: np.ndarray,
        ledger: ScoreAccumulator,
        window: int | None,
        outside: dict[str, float],
    ) -> np.ndarray:
        """Each path's expected outcome. A random last treatment is summed over, not drawn."""
        policy, paths, last = self.policy, self.start(batch), len(self.sources.periods) - 1
        records: tuple[list, list] = ([], [])
        for period in range(last):
            if policy.support is None:
                policy.coding.assign(paths, policy.rule.apply(paths, window, records[0])[0])
            else:
                chance, slopes, design = policy.chances(paths, theta, window, records)
                drawn = draws.categorical(chance, slopes, self.uniform(batch, period, 0))
                ledger.enter(drawn, policy.model, design, paths)
                policy.coding.assign(paths, policy.support[drawn.response])
            self.advance(paths, batch, theta, ledger)
            for name, (low, high) in self.ranges.items():
                beyond = (paths.now[name] < low) | (paths.now[name] > high)
                outside[name] += np.count_nonzero(beyond) / (self.size * last)
        if policy.support is None:
            levels, chance = policy.rule.apply(paths, window, records[0]), np.ones((1, paths.size))
        else:
            chance, slopes, rule_design = policy.chances(paths, theta, window, records)
            likeliest = policy.support[chance.argmax(axis=0)]
            levels = np.where(chance > 0, policy.support[:, None], likeliest)
        means = np.empty_like(chance)
        for i, level in enumerate(levels):
            policy.coding.assign(paths, level)
            means[i], slope, design = self.expected(paths, theta)
            ledger.direct((chance[i] * slope)[None], self.outcome, design, paths)
        if policy.model is not None:
            ledger.direct((slopes * means).sum(axis=1), policy.model, rule_design, paths)
        for rule, record in zip(policy.rules, records, strict=False):
            rule.verify(paths, record)
        return (chance * means).sum(axis=0)
