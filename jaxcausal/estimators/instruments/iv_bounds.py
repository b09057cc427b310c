"""Bounds on the average effect of a binary treatment on a binary outcome, from an instrument."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcausal import columns
from jaxcausal.columns import first, show
from jaxcausal.errors import (
    DataError,
    ModelWarning,
    SpecificationError,
    checked_keywords,
    warn,
)
from jaxcausal.keywords import Frame
from jaxcausal.results import display
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level

ROUNDING = 1e-12


def _ceilings(p: np.ndarray, a: int, y: int, method: str) -> np.ndarray:
    """Upper bounds on P(Y(a) = y) along the last axis, from p[..., z, a, y] = P(a, y | z)."""
    own, other = p[..., a, y], p[..., 1 - a, :]
    natural = own + other.sum(axis=-1)
    if method == "natural":
        return natural
    if method == "monotonicity":
        return natural[..., [a]]
    crossed = own.sum(axis=-1, keepdims=True) + other[..., 0] + other[..., ::-1, 1]
    return np.concatenate([natural, crossed], axis=-1)


def _candidates(p: np.ndarray, method: str) -> np.ndarray:
    """Upper bounds on minus the effect and on the effect, along the last two axes."""
    sides = [
        _ceilings(p, 1, y, method)[..., :, None] + _ceilings(p, 0, 1 - y, method)[..., None, :] - 1
        for y in (0, 1)
    ]
    return np.stack([side.reshape(*p.shape[:-3], -1) for side in sides], axis=-2)


def _limits(p: np.ndarray, method: str) -> np.ndarray:
    return _candidates(p, method).min(axis=-1) * [-1, 1] + 0.0


def _pair(values: np.ndarray) -> tuple[float, float]:
    return float(values[0]), float(values[1])


@dataclasses.dataclass(frozen=True, eq=False)
class InstrumentBounds:
    """Bounds on P(Y(1) = 1) - P(Y(0) = 1). `lower` and `upper` are those of Balke and Pearl."""

    _counts: np.ndarray  # by instrument (the level with less treatment first), treatment, outcome

    @property
    def lower(self) -> float:
        return float(_limits(self._shares, "balke_pearl")[0])

    @property
    def upper(self) -> float:
        return float(_limits(self._shares, "balke_pearl")[1])

    @property
    def natural(self) -> tuple[float, float]:
        """The bounds of Robins and of Manski, which need only independence in the mean."""
        return _pair(_limits(self._shares, "natural"))

    @property
    def monotonicity(self) -> tuple[float, float] | None:
        """The bounds if there are no defiers, or None if the data contradict that."""
        return _pair(_limits(self._shares, "monotonicity")) if self.monotonicity_holds else None

    @property
    def risks(self) -> pd.DataFrame:
        """The Balke-Pearl bounds on P(Y(a) = 1), for treatment 0 and 1."""
        top = np.array(
            [[_ceilings(self._shares, a, y, "balke_pearl").min() for y in (0, 1)] for a in (0, 1)]
        )
        return pd.DataFrame({"lower": 1 - top[:, 0], "upper": top[:, 1]}).rename_axis("treatment")

    @property
    def inequality(self) -> float:
        """max_a sum_y max_z P(a, y | z), which a valid instrument keeps at or below 1."""
        return float(self._shares.max(axis=0).sum(axis=1).max())

    @property
    def inequality_holds(self) -> bool:
        return self.inequality <= 1 + ROUNDING

    @property
    def monotonicity_holds(self) -> bool:
        """Whether the observed shares could arise with no defiers."""
        gain = self._shares[1] - self._shares[0]
        return bool(gain[1].min() >= -ROUNDING and gain[0].max() <= ROUNDING)

    def summary(self) -> pd.DataFrame:
        """The bounds under each set of assumptions that the data allow."""
        return self._table([_limits(self._shares, method) for method in self._methods])

    def bootstrap(self, draws: int = 2000, seed: int = 0) -> Bootstrap:
        """Replicates of `lower` and `upper`, resampling within each level of the instrument."""
        params = pd.Series([self.lower, self.upper], ["lower", "upper"], name="estimate")
        values = _limits(self._resampled(draws, seed), "balke_pearl")
        return Bootstrap(params, pd.DataFrame(values, columns=params.index), 0)

    def conf_int(self, level: float = 0.95, *, draws: int = 2000, seed: int = 0) -> pd.DataFrame:
        """Bootstrap intervals that hold both bounds, and so the effect, with at least this chance.

        A bound is the tightest of several estimates, and percentiles of a minimum are too tight
        when some are nearly tied. So each gets a limit, simultaneous over those that may be the
        tightest, and the best limit is taken (Chernozhukov, Lee and Rosen 2013).
        """
        upper, resampled, rows = (1 + checked_level(level)) / 2, self._resampled(draws, seed), []
        # Resamples repeat a share of 0 or 1, so no limit is nearer than the exact one for those.
        least = np.hypot(*(1 - (1 - upper) ** (1 / self._counts.sum(axis=(1, 2)))))
        for method in self._methods:
            estimates, replicates = (
                _candidates(self._shares, method),
                _candidates(resampled, method),
            )
            limits = []
            for estimate, values in zip(estimates, replicates.swapaxes(0, 1), strict=True):
                se = values.std(axis=0, ddof=1)
                errors = (estimate - values) / np.maximum(se, ROUNDING)
                wide = np.quantile(errors.max(axis=1), 0.99) * se
                near = estimate <= (estimate + wide).min() + 2 * wide + ROUNDING
                critical = np.quantile(errors[:, near].max(axis=1), upper)
                limit = estimate + np.maximum(critical * se, least)
                limits.append(min(limit.min(), 1.0))
            rows.append([-limits[0], limits[1]])
        return self._table(rows)

    @property
    def _shares(self) -> np.ndarray:
        return self._counts / self._counts.sum(axis=(1, 2), keepdims=True)

    @property
    def _methods(self) -> list[str]:
        return ["natural", "balke_pearl"] + ["monotonicity"] * self.monotonicity_holds

    def _table(self, rows: Sequence[ArrayLike]) -> pd.DataFrame:
        return pd.DataFrame(rows, pd.Index(self._methods, name="bounds"), ["lower", "upper"])

    def _resampled(self, draws: int, seed: int) -> np.ndarray:
        draws, sizes = checked_draws(draws), self._counts.sum(axis=(1, 2))
        if np.any(self._counts % 1):
            raise DataError("The bootstrap needs counts that are whole numbers of subjects.")
        generator = np.random.default_rng(checked_count("seed", seed, 0))
        counts = generator.multinomial(sizes.astype(int), self._shares.reshape(2, 4), (draws, 2))
        return (counts / sizes[:, None]).reshape(draws, 2, 2, 2)

    def __repr__(self) -> str:
        table = display.table_text(self.summary())
        verdict = "holds" if self.inequality_holds else "FAILS, so these are not valid bounds"
        defiers = "are compatible with" if self.monotonicity_holds else "contradict"
        return (
            f"Bounds on the average effect, from {self._counts.sum():,.0f} subjects\n\n{table}\n\n"
            f"The instrumental inequality {verdict}.\nThe data {defiers} monotonicity."
        )


@checked_keywords
def iv_bounds(
    df: Frame, instrument: str, treatment: str, outcome: str, counts: str | None = None
) -> InstrumentBounds:
    """Bound the average effect of treatment with no model for the effect or for compliance.

    The effect is the risk had everyone been treated, minus the risk had nobody been. The result's
    `lower` and `upper` are the bounds of Balke and Pearl, and `risks` bounds each of the two risks.
    `natural` has the simpler bounds of Robins and of Manski, and `monotonicity` those that hold if
    there are no defiers. `summary()` shows all three, `conf_int()` gives bootstrap intervals that
    cover both ends of each, and `bootstrap()` gives the replicates.

    `inequality_holds` says whether the data agree with a valid instrument, and `monotonicity_holds`
    whether they agree with there being no defiers. Both use the observed proportions and are not
    significance tests, so a small violation can be chance.

    Args:
        df: A data frame with one row for each subject, or for each cell of a table.
        instrument: A randomised column with two levels, which acts only through the treatment.
        treatment: A column that is 1 for those who received the treatment, and otherwise 0.
        outcome: A column of 0s and 1s.
        counts: The column with the number of subjects in each cell, if `df` is a table.

    Example:
        >>> import pandas as pd
        >>> table = pd.DataFrame({"z": [0, 0, 1, 1, 1, 1], "a": [0, 0, 0, 0, 1, 1]})
        >>> table = table.assign(y=[0, 1] * 3, n=[158, 14, 52, 12, 23, 78])
        >>> bounds = jc.iv_bounds(table, instrument="z", treatment="a", outcome="y", counts="n")
        >>> print(f"{bounds.lower:.2f} to {bounds.upper:.2f}")
        0.39 to 0.78
    """
    frame = columns.as_frame(df)
    roles = {"instrument": instrument, "treatment": treatment, "outcome": outcome}
    columns.require_columns(frame, {**roles, "counts": counts})
    if None in roles.values() or len({*roles.values(), counts}) < 4:
        raise SpecificationError("instrument, treatment and outcome must be different columns.")

    def read(name: str, valid: Callable[[np.ndarray], np.ndarray], needs: str) -> np.ndarray:
        values = columns.numbers(frame[name], "row {}".format)
        if np.any(bad := ~valid(values)):
            found = "missing" if np.isnan(values[first(bad)]) else show(values[first(bad)])
            raise DataError(
                f"Column {name!r} is {found} in row {first(bad)}, but iv_bounds needs {needs}. "
                "Recode it or fill it in: no row is dropped for you."
            )
        return values

    z, levels = pd.factorize(frame[instrument], sort=True)
    if z.min() < 0:
        raise DataError(
            f"Column {instrument!r} has a missing value (row {first(z < 0)}). Fill it in or remove "
            "the row."
        )
    a, y = (read(name, lambda x: np.isin(x, (0, 1)), "0 or 1") for name in (treatment, outcome))
    n = None
    if counts is not None:
        n = read(counts, lambda x: np.isfinite(x) & (x >= 0), "counts of 0 or more")
    table = np.bincount(4 * z + (2 * a + y).astype(int), n, 4 * len(levels)).reshape(-1, 2, 2)
    table = table[(used := table.any(axis=(1, 2)))].astype(float)
    if len(table) != 2:
        raise DataError(
            f"The instrument {instrument!r} must have two levels with subjects in them, but it has "
            f"{len(table)}: {', '.join(map(show, levels[used][:6]))}. Recode it into two."
        )
    uptake = table[:, 1].sum(axis=1) / table.sum(axis=(1, 2))
    bounds = InstrumentBounds(table[np.argsort(uptake, kind="stable")])
    if not bounds.inequality_holds:
        warn(
            ModelWarning(
                f"The instrumental inequality fails ({bounds.inequality:.4g} > 1): no valid "
                f"instrument gives these shares, so the bounds are not valid and may cross. Unless "
                f"that is chance, {instrument!r} is confounded or affects {outcome!r} other than "
                f"through {treatment!r}."
            )
        )
    return bounds
