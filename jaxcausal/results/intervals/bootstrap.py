"""The bootstrap and the jackknife: the estimator again, under other weights."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.engine.progress import progress_bar
from jaxcausal.engine.resampling import Sample
from jaxcausal.engine.runtime import made_ahead
from jaxcausal.engine.solver import Settings
from jaxcausal.errors import (
    ConvergenceError,
    ConvergenceWarning,
    JaxCausalWarning,
    SpecificationError,
    warn,
)
from jaxcausal.results import display
from jaxcausal.results.contrasts import Contrast, ContrastFunction
from jaxcausal.results.decisions.verdicts import Verdicts
from jaxcausal.results.equivalence import Rule
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level
from jaxcausal.results.intervals.standard_errors import OtherErrors, Resampling
from jaxcausal.results.meanings import Limits, Meanings, controls
from jaxcausal.results.provenance import Provenance


def resample(
    analysis: Analysis,
    chunks: Iterable[np.ndarray],
    count: int,
    what: str,
    progress: bool | None,
    settings: Sequence[Settings] | None = None,
    *,
    paired: bool = False,
) -> np.ndarray:
    """Replicates by settings by labels, NaN where a replicate has no solution."""
    pieces, done = [], 0
    with progress_bar(count, what, progress) as bar:
        for weights in made_ahead(chunks):
            chosen = settings
            if paired and settings is not None:
                rows = slice(done, done + len(weights))
                chosen = [{name: v[rows] for name, v in each.items()} for each in settings]
            pieces.append(analysis.replicates(weights, chosen, paired=paired))
            done += len(weights)
            bar.update(len(weights))
    return np.concatenate(pieces)


def solved_rows(values: np.ndarray, what: str, consequence: str) -> np.ndarray:
    """Which replicates were solved. Warns of the others, and raises if almost none were."""
    solved = ~np.isnan(values).any(axis=1)
    message = f"{(~solved).sum()} of {len(values)} {what} had no solution."
    if solved.sum() < 2:
        raise ConvergenceError(f"{message} Use simpler models.")
    if not solved.all():
        warn(ConvergenceWarning(f"{message} They are left out, {consequence}."))
    return solved


@dataclasses.dataclass(frozen=True)
class ReplicateInterval(Interval):
    """The percentiles of `replicates`, which are in order. Its tests read the same percentiles."""

    estimate: float
    replicates: np.ndarray

    def limits(self, level: float) -> Limits:
        lower, upper = np.quantile(self.replicates, [(1 - level) / 2, (1 + level) / 2])
        return float(lower), float(upper)

    def tails(self, value: float) -> tuple[float, float]:
        """Replicates that equal the value count against both. No p-value is under half of one."""
        shares = np.linspace(0, 1, len(self.replicates))
        below = np.interp(value, self.replicates, shares, left=0.0)
        above = np.interp(-value, -self.replicates[::-1], shares, left=0.0)
        least = 0.5 / len(shares)
        return max(float(below), least), max(float(above), least)


@dataclasses.dataclass(frozen=True)
class Bootstrap(Verdicts):
    """`draws` has a row for each replicate that was solved; `failed` counts the others.

    `warnings` are those of the fit. `equivalence` and `non_inferiority` read its own `conf_int`.
    """

    params: pd.Series
    draws: pd.DataFrame
    failed: int
    warnings: tuple[JaxCausalWarning, ...] = ()
    _meanings: Meanings = dataclasses.field(default_factory=dict)
    _provenance: Provenance | None = None
    _score_limits: Mapping[str, Interval] = dataclasses.field(default_factory=dict)  # the fit's

    @classmethod
    def run(
        cls, analysis: Analysis, params: pd.Series, draws: int, seed: int, progress: bool | None
    ) -> Bootstrap:
        draws, seed = checked_draws(draws), checked_count("seed", seed, 0)
        chunks = analysis.subjects.sample.bootstrap(draws, seed)
        values = resample(analysis, chunks, draws, "Bootstrap", progress)[:, 0]
        solved = solved_rows(values, "bootstrap replicates", "so the intervals may be too narrow")
        table = pd.DataFrame(values, columns=params.index).rename_axis("replicate")
        return cls(params, table[solved], int((~solved).sum()))

    @property
    def se(self) -> pd.Series:
        return self.draws.std().rename("se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. With few events, which resamples only repeat, the fit's own."""
        tail = (1 - checked_level(level)) / 2
        table = self.draws.quantile([tail, 1 - tail]).set_axis(["lower", "upper"]).T
        for name, interval in self._score_limits.items():
            table.loc[name] = interval.limits(level)
        return table

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        return pd.concat([self.params, self.se, self.conf_int(level)], axis=1)

    def contrast(self, fn: ContrastFunction) -> Bootstrap:
        """A function of the estimates, as for a fit, in each of these replicates."""
        contrast = Contrast.of(fn, self.params, self.se.to_numpy(), self._meanings)
        names = pd.Index(map(str, contrast.labels), name=self.params.index.name)
        values = np.array(
            [contrast.evaluate(x)[0] for x in (self.params.values, *self.draws.values)]
        )
        draws = np.where(np.isfinite(values[1:]), values[1:], np.nan)
        solved = solved_rows(draws, "bootstrap replicates", "so the intervals may be too narrow")
        return dataclasses.replace(
            self,
            params=pd.Series(values[0], names, name=self.params.name),
            draws=pd.DataFrame(draws, self.draws.index, names)[solved],
            failed=self.failed + int((~solved).sum()),
            _meanings=contrast.meanings,
            _score_limits={},
        )

    def _deciding_interval(self, name: str, rule: Rule) -> Interval:
        if name in self._score_limits:
            return self._score_limits[name]
        if (needed := math.ceil(1 / min(rule.alpha, rule.alpha_non_inferior))) > len(self.draws):
            raise SpecificationError(
                f"A test of this size needs at least {needed} replicates, and there are "
                f"{len(self.draws)}. Raise draws=, to 2000 or more for a verdict to report."
            )
        return ReplicateInterval(float(self.params[name]), np.sort(self.draws[name].to_numpy()))

    def __repr__(self) -> str:
        lines = [*controls(self._meanings), *(f"Warning: {x}" for x in self.warnings)]
        lines += [f"Interval of {name}: {x.method}." for name, x in self._score_limits.items()]
        table = "\n".join([display.table_text(self.summary()), *lines])
        return f"Bootstrap: {len(self.draws)} replicates solved, {self.failed} failed\n\n{table}"


def errors_of(draws: pd.DataFrame, sample: Sample) -> OtherErrors:
    """The covariance of replicates, which falls short like a sandwich if clusters are few."""
    inflation, df = sample.few_clusters
    covariance = draws.cov().to_numpy() * inflation**2
    return OtherErrors("bootstrap", covariance, np.full(len(covariance), df))


def resampled_errors(
    analysis: Analysis, params: pd.Series, meanings: Meanings, resampling: Resampling
) -> tuple[OtherErrors, list[JaxCausalWarning]]:
    """For step functions, with a warning if any replicate fails. A ratio's are on the log scale."""
    found = Bootstrap.run(analysis, params, *resampling, None)
    values = found.draws.copy()
    ratios = [name for name, meaning in meanings.items() if meaning.scale == "log"]
    logs = pd.DataFrame(np.log(values[ratios].clip(lower=1e-12)))
    values[ratios] = logs * params[ratios]
    errors = errors_of(values, analysis.subjects.sample)
    errors = errors._replace(resampling=resampling, log_ratios=logs)
    if not found.failed:
        return errors, []
    return errors, [
        ConvergenceWarning(
            f"{found.failed} of {resampling.draws} bootstrap replicates had no solution. They are "
            "left out, so the intervals may be too narrow."
        )
    ]


def jackknife(analysis: Analysis, progress: bool | None, within_arms: bool = True) -> OtherErrors:
    """The leave-one-out covariance, and Satterthwaite's degrees of freedom over the arms.

    Unless it is taken `within_arms`, the covariance is that of the plain jackknife, as in rbmi.
    """
    sample = analysis.subjects.sample
    units = "subjects" if sample.clusters is None else "clusters"
    remedy = "The jackknife is for small samples: use the fit's own errors, or bootstrap()."
    limits.require_at_most(sample.unit_count, limits.LEFT_OUT, f"{units} to leave out", remedy)
    held = dataclasses.replace(analysis, parts=[part.held for part in analysis.parts])
    values = resample(held, sample.jackknife(), sample.unit_count, "Jackknife", progress)[:, 0]
    if np.isnan(values).any():
        member = np.flatnonzero(sample.units == np.flatnonzero(np.isnan(values).any(axis=1))[0])[0]
        raise ConvergenceError(
            f"Without subject {analysis.subjects.ids[member]} (or its cluster) the estimate does "
            "not exist, so it rests on that one unit. Use simpler models."
        )
    shares = [_spread(values[group]) for group in sample.groups]
    variances = np.array([np.diag(share) for share in shares])
    squares = np.array([1 / (len(group) - 1) for group in sample.groups]) @ variances**2
    df = np.divide(
        variances.sum(axis=0) ** 2, squares, out=np.full_like(squares, np.inf), where=squares > 0
    )
    return OtherErrors("jackknife", np.sum(shares, axis=0) if within_arms else _spread(values), df)


def _spread(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred.T @ centred * (len(values) - 1) / len(values)
