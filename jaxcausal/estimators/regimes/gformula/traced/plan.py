"""What the compiled simulation is given. Nodes are static, and all else is an array."""

from __future__ import annotations

from typing import Literal, NamedTuple

from jax.sharding import Mesh

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.estimators.regimes.gformula.terms.nodes import Constants, Node
from jaxcausal.estimators.regimes.gformula.terms.translator import Memory


class Coefficients(NamedTuple):
    """Of one law. Its linear predictors are `slopes @ design` plus the period's first offsets."""

    slopes: Array  # predictors by the rows of a design, of which the first has none
    offsets: Array  # periods by predictors and then extras


class Support(Arrays):
    """A prediction in period t is estimable if `abs(relations @ design + shifts[t]) <= limits`."""

    relations: Array = shared()
    shifts: Array = shared()
    limits: Array = shared()


class Terms(Arrays):
    """One use of a law. Its design is its `blocks` end to end, and starts with a row of 1s."""

    law: int = static()  # its place among the coefficients
    family: str = static()
    question: int = static()
    blocks: tuple[Node, ...] = static()
    support: Support | None = None  # None if every prediction is estimable
    origin: Array = shared(default=0.0)  # with `unit`, from a response to the column's own scale
    unit: Array = shared(default=1.0)


class Variable(Arrays):
    """Something that is drawn from a fitted law."""

    terms: Terms
    noise: int = static()  # its place among `PeriodPlan.keys`
    question: int = static()  # about a draw that explodes
    levels: Array | None = shared(default=None)  # the value of each code


class Covariate(Variable):
    name: str = static()
    extent: Array | None = shared(default=None)  # observed, if the draws beyond it are counted


class PlannedCount(Arrays):
    """Events that recur. Their mean is an output, and their number is `drawn` if it is read."""

    name: str = static()
    question: int = static()  # about a mean beyond the `limit`
    limit: Array = shared()
    levels: Array | None = shared()  # the count of each code, if the law of the mean has codes
    drawn: Variable | None


class Levels(Arrays):
    """Of one or more treatments: each one's coded value at every level."""

    treatments: tuple[str, ...] = static()
    values: Array = shared()


class Care(Arrays):
    """The fitted law of a treatment with levels. Whoever has a `permanent` one keeps it."""

    terms: Terms
    levels: Levels
    permanent: Array | None = shared()  # marks the levels, if there are any


class Natural(Arrays):
    """The treatment that a path would have had. With no `law`, it is the path's last."""

    treatments: tuple[str, ...] = static()
    law: Care | Variable | None
    noise: int = static()
    is_observed: bool = static()  # in the first period


class Grace(NamedTuple):
    periods: int
    uniform: bool
    stay: bool


class PlannedRule(Arrays):
    """It `gives` a coded level, the chance of each of its `options`, or a `grace` condition."""

    treatment: str = static()
    question: int = static()
    gives: Node = static()
    options: Array | None = shared(default=None)
    grace: Grace | None = static(default=None)


class PlannedRegime(Arrays):
    """p(a) = h rules(a) + (1 - h) usual(a)."""

    rules: tuple[PlannedRule, ...]
    question: int = static()  # about a level that is not among the `levels`
    levels: Levels | None  # those that it may give; None for a dose
    is_random: bool = static()
    usual: Care | PlannedRule | None
    h: Array = shared()


class PlannedBias(Arrays):
    """Under eta. The natural treatment is averaged over, unless the regime draws it."""

    terms: Terms
    care: Care | None
    is_drawn: bool = static()


class PeriodPlan(Arrays):
    """A period, in the order in which things happen."""

    covariates: tuple[Covariate, ...]
    naturals: tuple[Natural, ...]
    bias: PlannedBias | None
    regime: PlannedRegime | None  # None leaves the natural values as they are
    # The event's hazard or the count's mean, and the hazard of any competing event. Or the
    # regression of a measured outcome, under each level if it is `summed` over a last treatment.
    outcomes: tuple[Terms, ...]
    count: PlannedCount | None
    watched: tuple[tuple[Terms, Array], ...]  # logistic laws, each with the last period it is for
    memories: tuple[Memory, ...] = static()
    starts: Array = shared()  # of the memories
    constants: Constants
    keys: tuple[Array, ...] = shared()  # of each variable's noise, by period
    treatments: tuple[str, ...] = static()
    has_events: bool = static()
    summed: bool = static()
    last: int = static()  # the position of the last period
    asked: tuple[tuple[Node, ...], ...] = static()  # the inputs of each question
    shown: tuple[Node, ...] = static()  # the simulated columns

    @property
    def drawn(self) -> list[Terms]:
        """The laws that are drawn from, in order."""
        usual, count = self.regime and self.regime.usual, self.count and self.count.drawn
        laws = (*self.covariates, *(x.law for x in self.naturals), usual, count)
        return [law.terms for law in laws if isinstance(law, Care | Variable)]

    @property
    def carried(self) -> list[Terms]:
        """The laws through which one period scales the chances of the events in all later ones."""
        if not self.has_events:
            return []
        if (bias := self.bias) is None:
            return list(self.outcomes)
        return [*self.outcomes, bias.terms, *([] if bias.care is None else [bias.care.terms])]


class Batch(Arrays):
    """Paths are mirror images by pairs by groups, and a group starts from one subject's first row.

    Those that only fill up the arrays are copies of real ones.
    """

    first: dict[str, Array]  # by group
    counters: Array  # of the noise, as pairs by groups
    real: Array  # 1 or 0, likewise
    shares: Array  # in the results, of each path in a group
    ones: Array  # by paths; see `noise.once`
    pairs: Array  # how many in a group are real
    mesh: Mesh | None = static()  # see `sharing`

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ones.shape

    @property
    def mirrors(self) -> int:
        return len(self.ones)

    @property
    def weights(self) -> Array:
        return self.real * self.shares


class Walk(Arrays):
    """A batch to simulate, and what is `wanted` of it beside its outputs."""

    plan: PeriodPlan
    batch: Batch
    coefficients: tuple[Coefficients, ...]
    wanted: Literal["means", "slopes", "rows"] = static()
