"""Each regime twice: as a plain rule for the world, and as jaxcausal is told of it."""

from hypothesis import strategies as st

import jaxcausal as jc
from tests.truth.world import before, coin, static, usual_care

FIXED = ("dynamic", "static", "history")
RANDOM = ("random", *FIXED)
ALL = ("grace", "modified", "mixed", "natural", *RANDOM)


@st.composite
def regimes(draw, world, kinds):
    """A regime's kind and settings. None stops a treatment that nobody stops."""
    kind = draw(st.sampled_from([x for x in kinds if x != "grace" or world.levels == 2]))
    level = st.sampled_from(range(world.levels)[::-1])
    if kind == "history":
        levels = [draw(level) for _ in range(world.periods)]
        return kind, sorted(levels) if world.never_stops else levels
    if kind == "grace":
        periods, when = draw(st.sampled_from([2, 1, 3])), draw(st.sampled_from(["x == 1", None]))
        return kind, periods, draw(st.booleans()), when, draw(st.booleans())
    return kind, draw(level)


def both(world, formula, kind, *settings):
    """The rule and the regime. `formula` is a saturated model of treatment."""
    if kind == "history":
        return static(settings[0]), settings[0]
    if kind == "grace":
        periods, uniform, when, stay = settings
        return _grace(*settings), jc.GracePeriod(periods, uniform, when, stay=stay)
    (level,), top = settings, world.levels - 1

    def dynamic(past, x, natural, usual):
        """Treat while x is 1. With `level` above 0, go on with whatever was given before."""
        return {max(x * top, before(past) * (level > 0 or world.never_stops)): 1}

    def from_rows(rows):
        last = rows.groupby("id")["a"].shift(fill_value=0)
        return (rows["x"] * top).clip(lower=last * (level > 0 or world.never_stops))

    def by_chance(past, x, natural, usual):
        chance = 1 if world.never_stops and before(past) else 0.2 + 0.5 * x
        return {0: 1 - chance, max(level, 1): chance}

    def mixed(past, x, natural, usual):
        (given,) = dynamic(past, x, natural, usual)
        return {a: 0.6 * (a == given) + 0.4 * chance for a, chance in usual.items()}

    def modified(past, x, natural, usual):
        return {min(natural + x, top): 1}

    chance = "where(lag(a) == 1, 1, 0.2 + 0.5 * x)" if world.never_stops else "(0.2 + 0.5 * x)"
    return {
        "static": (static([level] * world.periods), level),
        "dynamic": (dynamic, from_rows),
        "random": (by_chance, jc.RandomRegime({0: f"1 - {chance}", max(level, 1): chance})),
        "mixed": (mixed, jc.MixedRegime(from_rows, observed=formula, h=0.6)),
        "modified": (modified, jc.ModifiedRegime(f"minimum(a + x, {top})")),
        "natural": (usual_care, jc.ModifiedRegime("a")),
    }[kind]


def _grace(periods, uniform, when, stay):
    def rule(past, x, natural, usual):
        if any(period.a for period in past):
            return {1 if stay else natural: 1}
        holds = [when is None or value == 1 for value in (*(period.x for period in past), x)]
        if not any(holds):
            return {0: 1}
        left = periods - (len(past) - holds.index(True))
        return coin(1 / left) if uniform or left == 1 else {natural: 1}

    return rule
