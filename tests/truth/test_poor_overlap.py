"""Means, risks and counts in the populations that the first propensity defines."""

import jaxcausal as jc
from tests.truth.regimes import FIXED
from tests.truth.studies import assert_true, draw_regimes, exact, labelled, studies


def tilts(world, overlap, trim):
    """By the first value of x."""
    chances = {x: world.treatment("placebo", (), x).values() for x in (0, 1)}
    return {
        x: (min(own) >= trim) / (sum(1 / e for e in own) if overlap else 1)
        for x, own in chances.items()
    }


@exact("IPW", "DoublyRobust", "TMLE")
def test_tilted_populations(name, pick, draw):
    study = draw(studies(arms=[1], phi3=[0.0], outcome=["event", "measured", "count", "binary"]))
    world = study.world
    rules, regime = draw_regimes(draw, study, FIXED)
    between = sum(min(world.treatment("placebo", (), x).values()) for x in (0, 1)) / 2
    overlap, trim = pick((True, 0.0), (False, between), (True, between))
    among, tilt = pick(None, "a == 1"), tilts(world, overlap, trim)

    def truth(rule):
        starts = [
            (share * tilt[x], world.onward("placebo", rule, (), x, a, study.effect == "direct"))
            for x, a, share in world.openings("placebo", ())
            if among is None or a == 1
        ]
        return sum(h * world.mean(paths) for h, paths in starts) / sum(h for h, _ in starts)

    keywords = study.follow_up | ({} if name == "IPW" else {"outcome": "1"})
    if world.has_events or world.horizon < world.periods - 1:
        keywords["horizon"] = study.horizon
    estimator = getattr(jc, name)(
        regime=regime,
        propensity=study.past,
        population="overlap" if overlap else "all",
        trim=trim,
        among=among,
        **keywords,
    )
    truths = labelled(study.quantity, {("placebo", x): truth(rules[x]) for x in rules})
    assert_true(estimator.fit(study.data()).params, truths)
