"""Nuisance models for each arm, inside one fit whose regression spans the arms."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jaxcausal.analysis.setup import Account, Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import map_containers
from jaxcausal.engine.problem import Solution
from jaxcausal.keywords import Level
from jaxcausal.models.design import Design
from jaxcausal.processes.names import arm_tag, with_tag
from jaxcausal.processes.staying.model import FollowUp

Models = TypeVar("Models")


def each_arm(
    cohort: Cohort, setup: Setup, build: Callable[[Cohort, Setup, str], Models]
) -> tuple[Models, ...]:
    """Each arm's models, in the arms' order. `build` gets a tag that must end each of their names.

    Each arm has its own value of each sensitivity parameter; see `solver.in_arm`.
    """
    if cohort.arm is not None or cohort.roles.arm is None:
        return (build(cohort, setup, ""),)
    arms, setup.targets.joint_arms = [], cohort.subjects.arms
    for name in cohort.subjects.arms:
        tag, alone = arm_tag(name), _alone(cohort, name)
        checks = dataclasses.replace(setup.checks, weighting_models=[])
        own = dataclasses.replace(setup, account=setup.account.for_one_arm(), checks=checks)
        members = alone.present[:, 0]
        own.account.counts["subjects"] = alone.count(members)
        arms.append(build(alone, own, tag))
        setup.account.add_arm(name, own.account)
        own.account.notes.clear()
        setup.checks.of_solution.append(functools.partial(_add_notes, setup, name, own.account))
        setup.checks.weighting_models += [
            dataclasses.replace(w, name=with_tag(w.name, tag), members=members)
            for w in checks.weighting_models
        ]
    return tuple(arms)


def _add_notes(setup: Setup, arm: Level, own: Account, solution: Solution) -> tuple[()]:
    """Those that an arm's checks write once the model is solved."""
    setup.account.add_arm(arm, Account(notes=own.notes))
    return ()


def tagged(follow_up: FollowUp, tag: str) -> FollowUp:
    """With the tag on the names of its models of loss."""

    def renamed(design: Design) -> Design:
        return design.replace(name=design.name + tag)

    return map_containers(Design, renamed, follow_up)


def _alone(cohort: Cohort, arm: Any) -> Cohort:
    """One arm, on the subject axis of all: the other subjects have no rows."""
    inside = np.isin(cohort.members, cohort.subjects.of_arm(arm))
    outcome = np.where(inside, cohort.outcome, np.nan)
    return dataclasses.replace(cohort.only(inside[:, None]), arm=arm, outcome=outcome)
