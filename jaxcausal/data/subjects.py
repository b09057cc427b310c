"""The subjects of a study: their ids, arms, clusters and sampling weights."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns, limits
from jaxcausal.columns import Where, first, show
from jaxcausal.engine.devices import Hosts
from jaxcausal.engine.resampling import Sample
from jaxcausal.errors import DataError, SpecificationError, nearest, one_of
from jaxcausal.keywords import Better, Level


@dataclasses.dataclass(frozen=True)
class Subjects:
    """Everyone in the study, on every host, sorted by id."""

    ids: pd.Index
    arm: np.ndarray  # codes into `arms`
    arms: tuple[Any, ...]  # (None,) when the study has no arms
    control: Level | None  # unless it was stated, the first arm: see `stated_control`
    weights: np.ndarray
    sample: Sample
    here: np.ndarray  # those whose rows this host holds
    hosts: Hosts
    control_stated: bool = False
    better: Better | None = None  # which direction of the outcome, or of the risk, is a benefit
    is_subgroup: bool = False  # of a study that has passed the checks on how its columns are coded

    @classmethod
    def in_roles(
        cls,
        frame: pd.DataFrame,
        hosts: Hosts,
        roles: Any,
        control: Level | None,
        better: Better | None = None,
    ) -> tuple[Subjects, np.ndarray]:
        """`read`, from the roles of a `Panel` or of `Episodes`."""
        named = {name: getattr(roles, name) for name in ("id", "arm", "cluster", "weights")}
        return cls.read(frame, hosts, control=control, better=better, **named)

    @classmethod
    def read(
        cls,
        frame: pd.DataFrame,
        hosts: Hosts,
        *,
        id: str | None,
        arm: str | None = None,
        control: Level | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        better: Better | None = None,
    ) -> tuple[Subjects, np.ndarray]:
        """The subjects, and the code of each row's subject among them."""
        if better is not None:
            one_of("better", better, ("higher", "lower"))
        if id is None:
            counts = hosts.gather(len(frame))
            codes = sum(counts[: hosts.index]) + np.arange(len(frame))
            ids = pd.RangeIndex(sum(counts))
        else:
            codes, ids = columns.encode(frame[id], lambda i: f"row {i}", hosts)
        here = (
            np.full(len(ids), True) if hosts.count == 1 else np.bincount(codes, None, len(ids)) > 0
        )
        if np.any(twice := hosts.total(here.astype(np.int8)) > 1):
            raise DataError(
                f"Subject {show(ids[first(twice)])} (column {id!r}) is on two hosts. "
                "Give each host whole subjects."
            )

        where = by_id(ids, codes)

        def each(values: np.ndarray, name: str) -> np.ndarray:
            return hosts.total(per_subject(values, codes, len(ids), name, where))

        arm_codes, arms = np.zeros(len(ids), int), (None,)
        if arm is not None:
            row_codes, levels = columns.encode(frame[arm], where, hosts, own_order=True)
            remedy = "If its values are sites, pairs or subjects, give it as cluster= or id=."
            limits.require_at_most(len(levels), limits.ARMS, f"arms in column {arm!r}", remedy)
            arm_codes, arms = each(row_codes, arm), tuple(levels.tolist())
            _refuse_empty_arms(frame[arm], arms)
        sampling = np.ones(len(ids))
        if weights is not None:
            sampling = each(_sampling_weights(frame[weights], where), weights)
        clusters = None
        if cluster is not None:
            clusters = each(columns.encode(frame[cluster], where, hosts)[0], cluster)
        stated, control = control is not None, _control(frame, arm, arms, control)
        sample = Sample(arm_codes, clusters, None if sampling.all() else sampling > 0)
        found = (ids.rename(id), arm_codes, arms, control, sampling, sample, here, hosts)
        return cls(*found, control_stated=stated, better=better), codes

    def among(self, inside: np.ndarray | None) -> Subjects:
        """The same subjects, of whom only those marked carry weight. None marks everyone."""
        if inside is None:
            return self
        weights = self.weights * inside
        sample = dataclasses.replace(self.sample, counted=None if weights.all() else weights > 0)
        return dataclasses.replace(self, weights=weights, sample=sample, is_subgroup=True)

    @property
    def listed_arms(self) -> str:
        """Words that end a description: ", arms new, standard", or nothing."""
        return "" if self.arms == (None,) else f", arms {', '.join(map(show, self.arms))}"

    def of_arm(self, arm: Level | None) -> np.ndarray:
        """The codes of this host's subjects in an arm (in all, for None) who carry weight."""
        chosen = self.require_two_units(arm)
        if self.hosts.any(not (chosen & self.here).any()):
            name = "The study" if arm is None else f"Arm {show(arm)!r}"
            raise DataError(f"{name} has no subject on one of the hosts. Spread the arms evenly.")
        return np.flatnonzero(chosen & self.here)

    def require_two_units(self, arm: Level | None) -> np.ndarray:
        """A variance needs them. It marks the arm's subjects who carry weight, on every host."""
        chosen = self.weights > 0
        if arm is not None:
            chosen &= self.arm == self.arms.index(arm)
        name = "The study" if arm is None else f"Arm {show(arm)!r}"
        if chosen.sum() < 2:
            example = "".join(f" (only subject {show(i)})" for i in self.ids[chosen])
            raise DataError(f"{name} is empty or has one subject{example}; it needs at least 2.")
        if self.sample.clusters is not None and len(np.unique(self.sample.clusters[chosen])) < 2:
            raise DataError(
                f"{name} lies in a single cluster, so its variance cannot be estimated. "
                "Leave out cluster=, or use finer clusters."
            )
        return chosen

    def largest_share(self, arm: Level | None) -> int:
        """The most subjects of an arm that one host holds."""
        return max(self.hosts.gather(len(self.of_arm(arm))))

    def everywhere(self, members: np.ndarray) -> np.ndarray:
        """The codes that each host gives, end to end."""
        return self.hosts.joined(members)

    def named_arms(self, given: Any) -> tuple[Any, ...]:
        """Those that the keyword `arms=` names: one, a list, or None for all."""
        if given is None:
            return self.arms
        known = {show(arm): arm for arm in self.arms if arm is not None}
        names = [show(x) for x in (given if isinstance(given, list | tuple) else [given])]
        for name in (name for name in names if name not in known):
            raise SpecificationError(
                f"arms= names {name!r}, which is not an arm. {nearest(name, known)}"
            )
        if not names:
            raise SpecificationError("arms= names no arm. For all of them, leave it out.")
        return tuple(arm for name, arm in known.items() if name in names)

    @property
    def control_in_doubt(self) -> bool:
        """Whether there are arms to choose from, and nobody has said which is the control."""
        return len(self.arms) > 1 and not self.control_stated

    @property
    def baseline(self) -> str:
        """Words for the arm with which the others are compared."""
        role = "which sorts first" if self.control_in_doubt else "the control"
        return f"arm {show(self.control)}, {role}"

    def stated_control(self, reason: str) -> Level | None:
        """The control, where more than a printed sign depends on it. `reason` is a sentence."""
        if self.control_in_doubt:
            arms = ", ".join(map(repr, self.arms[:8]))
            raise SpecificationError(
                f"{reason} Say which arm is the control: give the data control=, one of {arms}."
            )
        return self.control

    def in_other_arm(self, model: str, column: str | None) -> np.ndarray:
        """For a `model` that compares two arms, who is in the one that is not the control."""
        if column is None:
            raise SpecificationError(f"{model} compares randomised arms: give the data arm=.")
        if len(self.arms) != 2:
            raise DataError(
                f"{model} compares two arms, but column {column!r} has {len(self.arms)}: "
                f"{', '.join(map(show, self.arms[:8]))}. Keep the rows of two."
            )
        return self.arm != self.arms.index(self.control)


def by_id(ids: pd.Index, codes: np.ndarray) -> Where:
    """Describes each row by its subject."""
    return lambda i: f"subject {show(ids[codes[i]])}"


def per_subject(
    values: np.ndarray, codes: np.ndarray, count: int, name: str, where: Where
) -> np.ndarray:
    """One value per subject from a column that must not change within a subject."""
    result = np.zeros(count, values.dtype)
    result[codes] = values
    changes = (result[codes] != values) & ~(np.isnan(result)[codes] & np.isnan(values))
    if changes.any():
        raise DataError(
            f"Column {name!r} changes within {where(first(changes))}. "
            "It must have one value for each subject."
        )
    return result


def _sampling_weights(series: pd.Series, where: Where) -> np.ndarray:
    weights = columns.numbers(series, where)
    if np.any(bad := ~(np.isfinite(weights) & (weights >= 0))):
        raise DataError(
            f"Column {series.name!r} holds the weight {weights[first(bad)]} ({where(first(bad))}). "
            "Sampling weights must be finite and not negative."
        )
    return weights


def _refuse_empty_arms(series: pd.Series, arms: tuple[Level | None, ...]) -> None:
    declared = series.cat.categories if isinstance(series.dtype, pd.CategoricalDtype) else ()
    for arm in (arm for arm in declared if arm not in arms):
        raise DataError(
            f"Arm {show(arm)!r} is empty: it is a category of column {series.name!r}, but no "
            "subject has it. If that is intended, drop it with .cat.remove_unused_categories()."
        )


def _control(
    frame: pd.DataFrame, arm: str | None, arms: tuple[Level | None, ...], control: Level | None
) -> Level | None:
    if arm is None:
        if control is not None:
            raise SpecificationError("control= names one of the arms, so it needs arm= too.")
        return None
    if control is None:
        return arms[0]
    for candidate in arms:
        if candidate == control or show(candidate) == show(control):
            return candidate
    flags = f" ({columns.FLAGS_AS_READ})" if arms == (0, 1) else ""
    raise DataError(
        f"The control arm is empty: no subject has {control!r} in column {arm!r}{flags}. "
        f"{nearest(control, arms)}"
    )
