"""Drawing a study of a world, and comparing a fit with its truth."""

from dataclasses import dataclass

import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from tests.truth import regimes
from tests.truth.layouts import PANELS, START_STOP, lay_out
from tests.truth.world import ARMS, World

EXACT = 1e-6
SATURATED = set()  # the names of the estimators that have a test here


def exact(*names):
    """Makes a test of `draw`, which holds these estimators to a truth, each in turn."""
    SATURATED.update(names)
    examples = 1 if settings().derandomize else settings().max_examples  # each compiles a program

    def decorate(check):
        @pytest.mark.deep
        @pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
        @pytest.mark.parametrize("name", names)
        @settings(max_examples=examples, phases=[Phase.explicit, Phase.generate])
        @given(data=st.data())
        def test(name, data):
            # Tests that share a seed draw apart, and skip the simplest example, which never varies.
            assume(any(data.draw(st.binary(min_size=len(name), max_size=len(name)))))
            check(name, lambda *values: data.draw(st.sampled_from(values)), data.draw)

        return test

    return decorate


@dataclass(frozen=True)
class Study:
    world: World
    layout: str = "long"
    times: tuple = (0, 1, 2)
    effect: str = "total"
    staggered: bool = False

    def data(self, population=None, **options):
        population = population or self.world.population()
        return lay_out(self.world, population, self.layout, self.times, self.staggered, **options)

    @property
    def horizon(self):
        return self.times[self.world.horizon]

    @property
    def quantity(self):
        return {"event": "risk", "count": "count"}.get(self.world.outcome, "mean")

    @property
    def past(self):
        """A saturated formula for a period's treatment."""
        time = "start" if self.layout == "episodes" else "time"
        return f"C({time}) * x * C(lag(a))" if self.world.periods > 1 else "x"

    @property
    def present(self):
        """A saturated formula for what follows a period's treatment."""
        return f"{self.past} * C(a)"

    @property
    def follow_up(self):
        """The keywords for loss and competing events."""
        found = {"censoring": self.present} if self.world.loss else {}
        found |= {"phi3": self.world.phi3} if self.world.phi3 else {}
        direct = {"effect": "direct", "competing": self.present}
        return found | direct if self.effect == "direct" else found


@st.composite
def studies(draw, layouts=PANELS, **allowed):
    """Keywords list the values that a field of the world may take, or the times or the effect.

    A count is drawn only on request, with `outcome=["count"]`.
    """

    def pick(name, *values, only_if=True):
        return draw(st.sampled_from(allowed.get(name, values) if only_if else values[-1:]))

    periods = pick("periods", 2, 3, 1)
    outcome = pick("outcome", "event", "measured", "event", "binary")
    event, count = outcome == "event", outcome == "count"
    unfit = () if event else ("episodes", "visits") if periods == 1 else ("episodes",)
    unfit = START_STOP if count else unfit
    layout = draw(st.sampled_from([x for x in layouts if x not in unfit]))
    start_stop = layout in START_STOP if event else layout == "to_panel"
    levels = pick("levels", 2, 2, 3)
    competing = pick("competing", True, False, only_if=event or count)
    effect = pick("effect", "direct", "total", only_if=competing)
    losses = [("after", "within"), ("after",), ("within",), ()]
    losses = [x for x in losses if not (event and start_stop and "within" in x)]
    loss = pick("loss", *(x for x in losses if periods > 1 or "after" not in x))
    last = not event and layout == "to_panel"  # Episodes have one outcome, at the end
    arms = pick("arms", 1, 2, 3)
    absent = [*loss, *["d"] * competing, *["y"] * (event or count)]
    quiet = [(x, t) for x in absent for t in range(periods) if periods > 1]
    quiet += [(x, "drug") for x in absent if arms > 1]
    world = World(
        seed=draw(st.integers(0, 999)),
        periods=periods,
        horizon=pick("horizon", *range(periods)[::-1][: 1 if last else None]),
        arms=arms,
        levels=levels,
        outcome=outcome,
        competing=competing,
        events_first=event and start_stop,
        loss=loss,
        never_stops=pick("never_stops", False, True, False, only_if=levels == 2),
        confounded=pick("confounded", True),
        untreated_controls=pick("untreated_controls", False, only_if=arms > 1),
        quiet=pick("quiet", *[()] * (1 + 2 * len(quiet)), *quiet),
        phi3=pick("phi3", 0.0, -0.7, 0.4, 0.0, only_if=loss and effect == "total"),
    )
    clocks = [(30, 60, 90), (1, 2, 3)] + ([] if start_stop else [(0, 1, 2), (0, 4, 12)])
    planned = event and periods > 1 and layout in ("episodes", "to_panel")
    staggered = pick("staggered", True, False, only_if=planned)
    return Study(world, layout, pick("times", *clocks), effect, staggered)


def draw_regimes(draw, study, kinds):
    """The rules by name, and `regime=`. A single regime has no name."""
    drawn = draw(st.lists(regimes.regimes(study.world, kinds), min_size=1, max_size=2))
    pairs = [regimes.both(study.world, study.past, *x) for x in drawn]
    if study.world.untreated_controls:
        arms = ARMS[1 : study.world.arms]
        pairs = [(rule, {"placebo": 0} | dict.fromkeys(arms, told)) for rule, told in pairs]
    if len(pairs) == 1:
        return {None: pairs[0][0]}, pairs[0][1]
    rules, told = zip(*pairs, strict=True)
    return dict(zip("BA", rules, strict=True)), dict(zip("BA", told, strict=True))


def label(name, *inside):
    inside = [str(x) for x in inside if x is not None]
    return f"{name}[{', '.join(inside)}]" if inside else name


def labelled(quantity, truths):
    """Truths by arm and regime, under a fit's labels, with the differences between arms."""
    arms = list(dict.fromkeys(arm for arm, _ in truths))
    found = {}
    for (arm, regime), truth in truths.items():
        found[label(quantity, arm if len(arms) > 1 else None, regime)] = truth
        if arm != arms[0]:
            name = label("difference", arm if len(arms) > 2 else None, regime)
            found[name] = truth - truths[arms[0], regime]
    if len(arms) == 1 and len(truths) == 2:
        first, second = truths.values()
        found["difference"] = second - first
    return found


def assert_true(estimates, truths, tolerance=EXACT):
    found = {name: float(estimates[name]) for name in truths}
    wrong = {x: (found[x], truths[x]) for x in truths if not abs(found[x] - truths[x]) <= tolerance}
    assert not wrong, f"The estimate and the truth differ: {wrong}"
