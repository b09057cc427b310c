"""The separately solved parts of a fit (one per arm and regime), and how they combine."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxcausal.analysis.adjustment import Adjustment
from jaxcausal.analysis.labels import Label, with_differences
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.stepped import Stepped
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.columns import show
from jaxcausal.data.layout import Members
from jaxcausal.data.subjects import Subjects
from jaxcausal.data.whole_study import WholeStudy
from jaxcausal.engine.arrays import find, map_containers
from jaxcausal.engine.devices import Hosts
from jaxcausal.engine.newton import Status
from jaxcausal.engine.problem import Derivatives, Problem, Solution
from jaxcausal.engine.programs import WEIGHTS
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import (
    ConvergenceError,
    IdentificationError,
    PositivityWarning,
    SpecificationError,
    warn,
)
from jaxcausal.keywords import Level
from jaxcausal.models.design import Design
from jaxcausal.sensitivity_parameters import selecting_on_outcome

M = TypeVar("M", bound=Model)
C = TypeVar("C", bound=Members)
Map = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # gives a value and its Jacobian


class Outline(NamedTuple):
    """What is known of a part before it is solved."""

    arm: Level | None
    regime: str | None
    setup: Setup
    labels: Sequence[Label]
    smooth: bool


@dataclasses.dataclass(frozen=True)
class Part(WholeStudy):
    """One solved problem."""

    arm: Level | None
    regime: str | None
    members: np.ndarray  # codes among the study's subjects, in the problem's order
    cohort: Callable[[], Members]  # rebuilds the arm's data, which are too large to keep
    setup: Setup
    problem: Problem
    settings: Settings
    labels: Sequence[Label]
    solution: Solution
    start: Any = None  # the roots from which it was solved

    @property
    def hosts(self) -> Hosts:
        return self.problem.devices.hosts

    @property
    def place(self) -> str:
        return place(self.arm, self.regime)

    @property
    def smooth(self) -> bool:
        return self.problem.model.smooth

    @property
    def model(self) -> Any:
        return self.problem.model

    def model_as(self, kind: type[M]) -> M:
        """The model, for code that knows its class."""
        assert isinstance(self.problem.model, kind)
        return self.problem.model

    def cohort_as(self, kind: type[C]) -> C:
        """The arm's data, for code that knows their layout."""
        cohort = self.cohort()
        assert isinstance(cohort, kind)
        return cohort

    def complete_case_warnings(self) -> list[PositivityWarning]:
        """If the weights under alpha3 or phi3 rest on few subjects."""
        risk, timeline = next(find(RiskModel, self.model), None), self.setup.targets.timeline
        if risk is None or timeline is None or not selecting_on_outcome(self.settings):
            return []
        return timeline.few_complete_cases(int(risk.last), self.place) * risk.selects_on_status

    def derive(
        self, model: Model, labels: Sequence[Label], settings: Settings | None = None
    ) -> Part:
        """Other targets from the same subjects. Equations with known names start at their roots."""
        problem, settings = self.problem.with_model(model), {**self.settings, **(settings or {})}
        solution = problem.solve(settings, start=(start := self.solution.roots))
        require_solved(solution, self.setup, self.place)
        return dataclasses.replace(
            self, problem=problem, settings=settings, labels=labels, solution=solution, start=start
        )

    def at(self, settings: Settings) -> Solution:
        """Its solution at these values of the sensitivity parameters."""
        if _key(settings) == _key(self.settings):
            return self.solution
        return self.problem.solve(settings, start=self.start)

    @functools.cached_property
    def covariate_count(self) -> float:
        """The terms of its largest regression, for each arm, other than the periods' intercepts."""
        designs = [x.whitening.kept.sum() - x.intercept for x in find(Design, self.model)]
        arms = len({label.arm for label in self.labels}) or 1
        return max([self.setup.targets.baseline_terms, *designs]) / arms

    def weights(self, solution: Solution) -> np.ndarray:
        """Each member's weight for treatment and loss, as far as the model notes one."""
        noted = [solution.notes[name] for name in WEIGHTS if name in solution.notes]
        return np.abs(self.everyone(noted[0])) if noted else np.ones(len(self.members))

    @property
    def held(self) -> Part:
        """The part from which to leave out a unit: see `Stepped`."""
        if not any(find(Stepped, self.model)):
            return self
        model = map_containers(Stepped, lambda x: x.held(self.solution.notes), self.model)
        return dataclasses.replace(self, problem=self.problem.with_model(model))

    def changes(self, units: np.ndarray, weights: np.ndarray, settings: Settings) -> np.ndarray:
        """What the targets lose without each of these units, whose rows of weights are given."""
        weights, known = weights[:, self.members], self._refitted(settings)
        held = {unit: row for unit, row in zip(units, weights, strict=True) if not row.all()}
        wanted = {None: np.ones(len(self.members)), **held} if held else {}
        if new := {unit: row for unit, row in wanted.items() if unit not in known}:
            found = self.held.problem.refits(np.array([*new.values()]), settings, self.start)
            known.update(zip(new, found, strict=True))
        none = np.zeros_like(self.solution.targets)
        return np.array([known[None] - known[unit] if unit in held else none for unit in units])

    def _refitted(self, settings: Settings) -> dict[int | None, np.ndarray]:
        """The targets found so far at these settings, by the unit that was left out."""
        return self._refits.setdefault(_key(settings), {})

    @functools.cached_property
    def _refits(self) -> dict[bytes, dict[int | None, np.ndarray]]:
        return {_key(self.settings): {None: self.solution.targets}}

    def replicates(self, weights: np.ndarray, settings: Settings, paired: bool) -> np.ndarray:
        """Targets as replicates by settings by targets. `settings` have one leading axis."""
        everyone, start = np.arange(weights.shape[1]), self.solution.roots
        if not np.array_equal(self.members, everyone):
            weights = weights.take(self.members, axis=1)
        if paired:
            settings = {name: value[:, None] for name, value in settings.items()}
            return self.problem.replicates(weights, settings, start, paired=True)
        basis, mixing = _fewest(settings, self.model.affine_in())
        targets = self.problem.replicates(weights, basis, start)
        return targets[:, mixing] if mixing.ndim == 1 else mixing @ targets


Rebuild = Callable[[frozenset[str]], Sequence[Part]]  # with these sensitivity parameters


def _key(settings: Settings) -> bytes:
    return b"".join(np.asarray(settings[name], float).tobytes() for name in sorted(settings))


def _fewest(settings: Settings, affine: Sequence[str]) -> tuple[Settings, np.ndarray]:
    """The fewest settings that give them all, and the index or the matrix that does so."""
    if not settings:
        return settings, np.zeros(1, int)
    cuts = np.cumsum([value.shape[1] for value in settings.values()])[:-1]
    points = np.concatenate(list(settings.values()), axis=1)
    basis, mixing = np.unique(points, axis=0, return_inverse=True)
    moving = np.flatnonzero(np.ptp(points, axis=0))
    varied = {name for name, value in settings.items() if np.ptp(value, axis=0).any()}
    if varied <= set(affine) and len(basis) > len(moving) + 1:
        steps = np.diag(np.ptp(points, axis=0))[moving]
        basis = np.concatenate([points[:1], points[:1] + steps])
        shares = (points - points[:1])[:, moving] / steps.sum(axis=1)
        mixing = np.column_stack([1 - shares.sum(axis=1), shares])
    else:
        mixing = mixing.ravel()
    return dict(zip(settings, np.split(basis, cuts, axis=1), strict=True)), mixing


def place(arm: Level | None, regime: str | None) -> str:
    """Words that locate a message, such as " in arm 'new'"."""
    words = "" if arm is None else f" in arm {show(arm)!r}"
    return words if regime is None else f"{words} under regime {regime!r}"


def require_solved(solution: Solution, setup: Setup, where: str) -> None:
    """Raise the error that explains why there is no solution, if there is none."""
    if solution.solved:
        return
    failures = solution.failures()
    for message in (name for name, status in failures if status is Status.INVALID):
        raise ConvergenceError(f"The fit failed{where}. {message}")
    for name, status in failures:
        remedy = setup.account.remedies.get(name)
        if status is Status.SINGULAR:
            raise IdentificationError(
                f"The parameters of the {name} model are not identified{where}: its equations are "
                f"singular. {remedy or 'Remove the terms that the data cannot tell apart.'}"
            )._about(name)
        raise ConvergenceError(
            f"The {name} model did not converge{where}: no root exists, or none was found. "
            f"{remedy or 'Use fewer terms, or a sensitivity parameter nearer to 0.'}"
        )._about(name)
    raise ConvergenceError(
        f"The estimate or its variance is not finite{where}. Look for extreme weights or values, "
        "and for a function of your own that is undefined on some rows."
    )


def has_learner(parts: Iterable[Part]) -> bool:
    return any(part.setup.checks.losses for part in parts)


def require_no_learner(parts: Iterable[Part]) -> None:
    if has_learner(parts):
        raise SpecificationError(
            "A fit with a Learner has no bootstrap or jackknife. Training it again on resamples "
            "is not valid, and to hold it fixed would only repeat the standard errors that the fit "
            "has. Use conf_int() or posterior(), which rest on the influence function. To see how "
            "much the folds matter, fit with other values of seed=."
        )


class Combined(NamedTuple):
    estimate: np.ndarray
    jacobian: np.ndarray  # in what it was made from


def _through(maps: Sequence[Map], values: np.ndarray, jacobian: np.ndarray) -> Combined:
    for function in maps:
        values, slope = function(values)
        jacobian = slope @ jacobian
    return Combined(values, jacobian)


class Linearised(NamedTuple):
    """An analysis's basic quantities, with their influence functions."""

    values: np.ndarray
    influence: np.ndarray
    unadjusted: np.ndarray  # the influence functions before any adjustment
    shares: Sequence[Derivatives]  # of each part in those


@dataclasses.dataclass(frozen=True)
class Analysis:
    """Parts, and the reported quantities as a function of their targets."""

    parts: Sequence[Part]
    subjects: Subjects
    labels: Sequence[Label]
    matrix: np.ndarray | None  # None hands the targets to the maps as they are
    maps: tuple[Map, ...] = ()  # applied in turn after the matrix
    rebuild: Rebuild | None = None
    # If the first map is made for these very parts: the analysis again, with other parameters.
    remake: Callable[[frozenset[str]], Analysis] | None = None
    adjustment: Adjustment | None = None  # for baseline covariates; it comes before the maps
    corrects: bool = True  # whether the sandwich is corrected where few units carry it

    @classmethod
    def of(
        cls, parts: Sequence[Part], subjects: Subjects, rebuild: Rebuild | None = None
    ) -> Analysis:
        labels = [
            label._replace(
                arm=label.arm if part.arm is None else part.arm, regime=part.regime or label.regime
            )
            for part in parts
            for label in part.labels
        ]
        return cls(parts, subjects, *with_differences(labels, subjects.control), rebuild=rebuild)

    @property
    def smooth(self) -> bool:
        return all(part.smooth for part in self.parts)

    def varying(self, names: Iterable[str]) -> Analysis:
        """The same analysis with these sensitivity parameters in its models, even at 0."""
        names = frozenset(names)
        if all(
            names <= part.setup.active | part.setup.targets.parameters.keys() for part in self.parts
        ):
            return self
        if self.remake is not None:
            other = self.remake(names)
            maps = (other.maps[0], *self.maps[1:])
            return dataclasses.replace(self, parts=other.parts, maps=maps, remake=other.remake)
        assert self.rebuild is not None
        return dataclasses.replace(self, parts=self.rebuild(names | self.parts[0].setup.active))

    def each_part(self, derive: Callable[[Part], Part]) -> Analysis:
        """The same function of other parts, each made from one of these by `Part.derive`."""

        def rebuild(names: frozenset[str]) -> list[Part]:
            return [derive(part) for part in self.varying(names).parts]

        return dataclasses.replace(self, parts=list(map(derive, self.parts)), rebuild=rebuild)

    def derived(self, derive: Callable[[Part], Part]) -> Analysis:
        """The targets of such parts themselves, with their usual differences."""
        found = self.each_part(derive)
        return self.of_parts(found.parts, found.rebuild)

    def of_parts(self, parts: Sequence[Part], rebuild: Rebuild | None = None) -> Analysis:
        """`of` other parts of the same study, with the same kind of standard errors."""
        found = Analysis.of(parts, self.subjects, rebuild)
        return dataclasses.replace(found, corrects=self.corrects)

    def check_freed(self, freed: Analysis) -> None:
        """Freeing a sensitivity parameter brings in further models. Give their warnings.

        At 0 it moves no estimate, save in a likelihood that must then model what it had weighted
        for. Even that estimate moves only by chance if the models are right: Hausman's test.
        """
        if freed is self:
            return
        given = {type(x) for part in self.parts for x in part.setup.account.warnings}
        for warning in (x for part in freed.parts for x in part.setup.account.warnings):
            if type(warning) not in given:
                warn(warning)
        for warning in (x for part in freed.parts for x in part.complete_case_warnings()):
            warn(warning)
        if not self.smooth:
            return
        (own, first), (other, second) = self.solved(), freed.solved()
        se, chance = (
            np.sqrt(np.diag(self.subjects.sample.covariance(x))) for x in (first, first - second)
        )
        for i in np.flatnonzero(np.abs(own - other) > np.maximum(5 * chance, se))[:1]:
            raise IdentificationError(
                f"With no hidden bias, this sensitivity analysis gives {self.labels[i]} = "
                f"{other[i]:.4g}, but the fit gave {own[i]:.4g}, so one of their models is wrong. "
                "Revise censoring= or the models of the outcome, or use jc.IPCW."
            )

    def solved(self, solutions: Sequence[Solution] | None = None) -> tuple[np.ndarray, Any]:
        """The reported quantities, and their influence functions unless they are step functions."""
        if not self.smooth:
            solutions = solutions or [part.solution for part in self.parts]
            return self.combine([solution.targets for solution in solutions]).estimate, None
        found = self.linearised(solutions) if solutions else self.at_estimate
        values, jacobian = self.reported(found.values)
        return values, found.influence @ jacobian.T

    @functools.cached_property
    def at_estimate(self) -> Linearised:
        """Linearised at the parts' own solutions."""
        return self.linearised([part.solution for part in self.parts])

    def linearised(self, solutions: Sequence[Solution]) -> Linearised:
        values, jacobian = self.basic.combine([solution.targets for solution in solutions])
        shares = self.derivatives(solutions, jacobian)
        influence = self.gathered(shares)
        if self.adjustment is None:
            return Linearised(values, influence, influence, shares)
        return Linearised(*self.adjustment.applied(values, influence), influence, shares)

    @functools.cached_property
    def basic(self) -> Analysis:
        """What is adjusted and corrected: the targets, or without a matrix their first map."""
        if self.matrix is None:
            return dataclasses.replace(self, adjustment=None, maps=self.maps[:1])
        return dataclasses.replace(
            self, adjustment=None, matrix=np.eye(self.matrix.shape[1]), maps=()
        )

    @property
    def _later(self) -> tuple[Map, ...]:
        """The maps from the `basic` quantities to the reported ones."""
        if (matrix := self.matrix) is None:
            return self.maps[1:]
        return (lambda x: (matrix @ x, matrix), *self.maps)

    def reported(self, basic: np.ndarray) -> Combined:
        return _through(self._later, basic, np.eye(len(basic)))

    def combine(self, targets: Sequence[np.ndarray]) -> Combined:
        estimate = np.concatenate(targets)
        if self.matrix is None:
            return _through(self.maps[1:], *self.maps[0](estimate))
        return _through(self.maps, self.matrix @ estimate, self.matrix)

    def derivatives(self, solutions: Sequence[Solution], jacobian: np.ndarray) -> list[Derivatives]:
        """Each part's share in the derivatives of quantities with this Jacobian."""
        cuts = np.cumsum([len(solution.targets) for solution in solutions])[:-1]
        blocks = np.split(jacobian, cuts, axis=1)
        return [solution.along(rows) for solution, rows in zip(solutions, blocks, strict=True)]

    def gathered(self, shares: Sequence[Derivatives]) -> np.ndarray:
        influence = np.zeros((len(self.subjects.ids), shares[0].influence.shape[1]))
        for part, share in zip(self.parts, shares, strict=True):
            influence[part.members] += share.influence
        return influence

    @property
    def independent(self) -> bool:
        """Whether no subject or cluster contributes to two parts."""
        units = [np.unique(self.subjects.sample.units[part.members]) for part in self.parts]
        return len(np.unique(np.concatenate(units))) == sum(map(len, units))

    def covariance(self, part: Part, solution: Solution) -> np.ndarray:
        """The sandwich of one part's own targets."""
        assert solution.influence is not None
        return self.subjects.sample.covariance(solution.influence, part.members)

    def scores(
        self, part: Part, problem: Problem, values: np.ndarray
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each row of hypothesised values of psi, the problem's targets and their sandwich."""
        each = [{**part.settings, "psi": row} for row in values]
        return [
            (np.where(x.solved, x.targets, np.nan), self.covariance(part, x))
            for x in problem.grid(each, part.solution.roots)
        ]

    def joint_covariance(self, solutions: Sequence[Solution]) -> np.ndarray:
        """The sandwich of all parts' targets, end to end."""
        return self.subjects.sample.covariance(self.linearised(solutions).unadjusted)

    def replicates(
        self,
        weights: np.ndarray,
        settings: Sequence[Settings] | None = None,
        *,
        paired: bool = False,
    ) -> np.ndarray:
        """Reported quantities as replicates by settings by labels, NaN where one part failed."""
        require_no_learner(self.parts)
        if self.adjustment is not None:
            plain, later = self.basic, self._later
            shifts = self.adjustment.shifts(plain.solved()[1], weights)[:, None]
            return _mapped(plain.replicates(weights, settings, paired=paired) - shifts, later)
        if settings is None:
            settings = [{k: v[None] for k, v in part.settings.items()} for part in self.parts]
        pieces = [
            p.replicates(weights, s, paired) for p, s in zip(self.parts, settings, strict=True)
        ]
        count = max(piece.shape[1] for piece in pieces)
        pieces = [np.broadcast_to(p, (len(p), count, p.shape[2])) for p in pieces]
        values = np.concatenate(pieces, axis=2)
        if self.matrix is not None:
            values = values @ self.matrix.T
        return _mapped(values, self.maps)


def _mapped(values: np.ndarray, maps: Sequence[Map]) -> np.ndarray:
    for function in maps:
        values = np.apply_along_axis(lambda x, f=function: f(x)[0], 2, values)
    return np.where(np.isfinite(values).all(axis=2, keepdims=True), values, np.nan)
