"""Table 1: the covariates at baseline by group, before and after weighting."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import SpecificationError
from jaxcausal.results.diagnostics.baseline_columns import (
    TableRow,
    named_columns,
    table_rows,
    usual_columns,
)
from jaxcausal.results.diagnostics.groups import ComparedGroups, compared_groups
from jaxcausal.results.diagnostics.row_weights import followed
from jaxcausal.results.task import Result, Task

BEFORE = ("n", "count", "mean", "sd")
AFTER = ("effective_n", "weighted_mean", "weighted_sd")
DIFFERENCES = ("smd_before", "smd_after")


class _Described(NamedTuple):
    mean: float
    variance: float

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, is_share: bool) -> _Described:
        """A share has the variance p(1 - p). With equal weights, any other divides by n - 1."""
        known = ~np.isnan(values) & (weights != 0)
        if not known.any():
            return cls(np.nan, np.nan)
        x, shares = values[known], weights[known] / weights[known].sum()
        mean = x[0] + shares @ (x - x[0])
        if is_share:
            mean = shares @ x if x.min() < x.max() else x[0]
            return cls(mean, mean * (1 - mean))
        return cls(mean, shares @ (x - mean) ** 2 / (1 - shares @ shares) if len(x) > 1 else np.nan)


@dataclasses.dataclass(frozen=True)
class BaselineTable:
    """`lines` has one for each row of the table and each group. `about` says how to read them."""

    lines: pd.DataFrame
    about: str

    @classmethod
    def of(
        cls, parts: Sequence[Part], task: Task[Result], covariates: str | Sequence[str] | None
    ) -> BaselineTable:
        study = followed(task.data._cohort(None))
        if study.hosts.count > 1:
            raise SpecificationError(
                "A table of baseline covariates needs all subjects on one host. Make it from "
                "fit.weights(), which gives each host its own."
            )
        named = None if covariates is None else named_columns(covariates, study.rows.names)
        compared = compared_groups(parts, task, study)
        is_weighted = compared.groups[0].weights is not None
        read = np.unique(np.concatenate([group.rows for group in compared.groups]))
        sampling = study.subjects.weights[study.members][study.rows.subject]
        denominator = _Denominator.of(compared)
        lines = [
            line
            for name, as_labels in (
                named or usual_columns(task, study, is_weighted=is_weighted)
            ).items()
            for row in table_rows(study, name, as_labels, read, is_named=named is not None)
            for line in _lines(row, compared, sampling, denominator)
        ]
        kept = ["covariate", "level", "group", *BEFORE, *AFTER * is_weighted]
        about = compared.about
        if len(compared.groups) > 1:
            kept += DIFFERENCES[: 1 + is_weighted]
            about += (
                f" Standardised differences are from the group {compared.groups[0].name!r}, and "
                f"are divided by {denominator.words}."
            )
        return cls(pd.DataFrame(lines, columns=kept), about)

    def wide(self) -> pd.DataFrame:
        """A row for each covariate or level, and columns for each group."""
        lines = self.lines.set_index(row_labels(self.lines))
        groups = dict(iter(lines.groupby("group", sort=False)))
        found: dict[str, pd.Series] = {}
        for statistics, difference in zip((BEFORE, AFTER), DIFFERENCES, strict=True):
            for name, own in groups.items():
                found |= {f"{x}[{name}]": own[x] for x in statistics if x in own}
            for name, own in list(groups.items())[1:] if difference in lines else ():
                found[difference if len(groups) == 2 else f"{difference}[{name}]"] = own[difference]
        table = pd.DataFrame(found).rename_axis("covariate")
        table.attrs["about"] = self.about
        return table


def row_labels(lines: pd.DataFrame) -> pd.Index:
    """Such as "age" and "race: black"."""
    pairs = zip(lines["covariate"], lines["level"].fillna(""), strict=True)
    return pd.Index([f"{name}: {level}" if level else name for name, level in pairs], dtype=object)


class _Denominator(NamedTuple):
    """The root of the mean of some variances, each over some rows with some weights."""

    samples: list[tuple[np.ndarray, np.ndarray]]
    words: str

    @classmethod
    def of(cls, compared: ComparedGroups) -> _Denominator:
        """As cobalt's s.d.denom: "pooled", "treated" and the like, "all", or "weighted"."""
        groups = compared.groups
        if compared.first_is_everyone:
            return cls([(groups[0].rows, groups[0].tilt)], "the standard deviation in it")
        if not all(np.isin(x.tilt, (0, 1)).all() for x in groups):
            whole = (
                np.concatenate(x) for x in zip(*((g.rows, g.weights) for g in groups), strict=True)
            )
            return cls(
                [(next(whole), next(whole))],
                "the weighted standard deviation of all groups together",
            )
        inside = [x for x in groups if np.count_nonzero(x.counted * x.tilt) > 1]
        when = "" if groups[0].weights is None else " before weighting"
        words = f"the pooled standard deviation{when}"
        if len(inside) == 1:
            words = f"the standard deviation in the group {inside[0].name!r}{when}"
        if any(np.any(x.counted & (x.tilt == 0)) for x in inside):
            words += ", among those whom the estimate is for"
        return cls([(x.rows, x.counted * x.tilt) for x in inside], words)

    def spread(self, row: TableRow, sampling: np.ndarray) -> float:
        each = [
            _Described.of(row.values[rows], weights * sampling[rows], row.is_share).variance
            for rows, weights in self.samples
        ]
        return float(np.sqrt(np.mean(each))) if each else np.nan


def _lines(
    row: TableRow, compared: ComparedGroups, sampling: np.ndarray, denominator: _Denominator
) -> list[dict[str, object]]:
    lines: list[dict[str, object]] = []
    means = []
    for group in compared.groups:
        values, own = row.values[group.rows], sampling[group.rows]
        known = ~np.isnan(values)
        weights = own * known * (group.counted if group.weights is None else group.weights)
        before, after = (
            _Described.of(values, x, row.is_share) for x in (own * group.counted, weights)
        )
        means.append((before.mean, after.mean))
        lines.append(
            {
                "covariate": row.covariate,
                "level": row.level,
                "group": group.name,
                "n": np.count_nonzero(known & group.counted),
                "count": np.sum(values[known & group.counted]) if row.is_share else np.nan,
                "mean": before.mean,
                "sd": np.nan if row.is_share else np.sqrt(before.variance),
                "effective_n": float(effective_number(weights)) if weights.any() else 0.0,
                "weighted_mean": after.mean,
                "weighted_sd": np.nan if row.is_share else np.sqrt(after.variance),
            }
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        differences = (np.array(means) - means[0]) / denominator.spread(row, sampling)
    differences[0] = np.nan
    return [
        line | dict(zip(DIFFERENCES, own, strict=True))
        for line, own in zip(lines, differences, strict=True)
    ]
