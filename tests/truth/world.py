"""A small discrete world, its whole population, and its true results. It uses none of jaxcausal.

A period has a covariate x, a treatment a, a competing event d and an outcome y. Their laws depend
on the arm, the period, x, a and the treatment before, so a model with those terms is saturated.
A path is a tuple of periods, and a population maps each path to its share of an arm.
"""

import functools
import math
import random
from collections import Counter, namedtuple
from dataclasses import dataclass

Period = namedtuple("Period", "x a d y")
ARMS = ("placebo", "drug", "other")


@functools.lru_cache(2**16)
def between(low, high, *key):
    """An arbitrary number, which is always the same for the same key."""
    return random.Random(repr(key)).uniform(low, high)


def expit(value):
    return 1 / (1 + math.exp(-value))


def coin(chance):
    return {0: 1 - chance, 1: chance}


def before(past):
    return past[-1].a if past else 0


def usual_care(past, x, natural, usual):
    """A rule gives each treatment's chance. `usual` is the law of which `natural` is a draw."""
    return {natural: 1}


def static(levels):
    return lambda past, x, natural, usual: {levels[len(past)]: 1}


@dataclass(frozen=True)
class World:
    seed: int = 0
    periods: int = 2
    horizon: int = 1  # the period, from 0, in which the result is read
    arms: int = 1
    levels: int = 2
    outcome: str = "event"  # or "count", "measured" or "binary"
    competing: bool = False
    events_first: bool = False  # within a period, the event precedes the competing one
    loss: tuple = ()  # "after" a period, or "within" one, which leaves its outcome blank
    never_stops: bool = False
    confounded: bool = True
    untreated_controls: bool = False
    quiet: tuple = ()  # what never happens ("y", "d" or a kind of loss), and in which period or arm
    phi3: float = 0.0

    @property
    def has_events(self):
        """Whether the outcome builds up over the periods, as a risk or as a count."""
        return self.outcome in ("event", "count")

    def number(self, low, high, name, arm, past, *now):
        return between(low, high, self.seed, name, arm, len(past), before(past), *now)

    def happens(self, name, arm, past):
        return self.quiet not in ((name, arm), (name, len(past)))

    def covariate(self, arm, past):
        return coin(self.number(0.25, 0.75, "x", arm if past else None, past))

    def treatment(self, arm, past, x):
        if self.never_stops and before(past):
            return {1: 1}
        if self.untreated_controls and arm == "placebo":
            return {0: 1}
        x = x if self.confounded else 0
        odds = [self.number(1, 3, "a", arm, past, x, a) for a in range(self.levels)]
        return {a: value / sum(odds) for a, value in enumerate(odds)}

    def endings(self, arm, past, x, a, prevented=False):
        """The law of (d, y). Of the visits that no result reads, a measured outcome is x."""
        chance = self.number(0.1, 0.4, "y", arm, past, x, a)
        other = self.number(0.05, 0.25, "d", arm, past, x, a)
        other *= self.competing and not prevented and self.happens("d", arm, past)
        if self.outcome == "count":  # those who die have had less time for their events
            chance *= 2 * self.happens("y", arm, past)
            size = int(self.number(1, 4, "size", arm, past, x, a))
            return {
                (d, size * y): share * own
                for d, share in coin(other).items()
                for y, own in coin(chance / (1 + d)).items()
                if share * own
            }
        if self.outcome == "event":
            chance *= self.happens("y", arm, past)
            event = chance if self.events_first else chance * (1 - other)
            first = other * (1 - chance) if self.events_first else other
            law = {(0, 0): 1 - event - first, (0, 1): event, (1, 0): first}
            return {ending: share for ending, share in law.items() if share}
        if len(past) not in (self.horizon, self.periods - 1):
            return {(0, x): 1}
        low = 0 if self.outcome == "binary" else self.number(-1, 1, "low", arm, past, x, a)
        return {(0, low): 1 - 2 * chance, (0, low + 1): 2 * chance}

    def ended(self, path):
        died = path and (path[-1].d or (self.outcome == "event" and path[-1].y))
        return bool(died) or len(path) == self.periods

    def value(self, path, horizon=None):
        horizon = self.horizon if horizon is None else horizon
        return sum(p.y for p in path[: horizon + 1]) if self.has_events else path[horizon].y

    def futures(self, arm, rule=usual_care, past=(), prevented=False):
        """The whole paths that continue this past under the rule, if nobody is lost."""
        if self.ended(past):
            return {past: 1}
        found = Counter()
        for x, natural, share in self.openings(arm, past):
            for path, chance in self.onward(arm, rule, past, x, natural, prevented).items():
                found[path] += share * chance
        return found

    def openings(self, arm, past):
        for x, share in self.covariate(arm, past).items():
            for natural, chance in self.treatment(arm, past, x).items():
                yield x, natural, share * chance

    def onward(self, arm, rule, past, x, natural, prevented=False):
        """The same, once the period's covariate and natural treatment are known."""
        return {
            path: given * ending * chance
            for a, given in rule(past, x, natural, self.treatment(arm, past, x)).items()
            if given
            for (d, y), ending in self.endings(arm, past, x, a, prevented).items()
            for path, chance in self.futures(
                arm, rule, (*past, Period(x, a, d, y)), prevented
            ).items()
        }

    def mean(self, paths, horizon=None):
        return sum(share * self.value(path, horizon) for path, share in paths.items())

    def truth(self, arm, rule, among=None, prevented=False):
        """The result under the rule, for those whose first x and a meet the condition."""
        starts = [
            (share, self.mean(self.onward(arm, rule, (), x, a, prevented)))
            for x, a, share in self.openings(arm, ())
            if among is None or eval(among, {"x": x, "a": a})
        ]
        return sum(share * mean for share, mean in starts) / sum(share for share, _ in starts)

    def confounded_truth(self, arm, rule, g, among=None, prevented=False):
        """The same if, given the past, a unit of treatment marks an outcome that is higher by g(x).

        For an event or a count, it marks exp(g(x)) times as many events from then on.
        """

        def moved(value, by):
            return value * math.exp(by) if self.has_events else value + by

        def opened(past, x, natural):
            total = 0
            for a, given in rule(past, x, natural, self.treatment(arm, past, x)).items():
                endings = self.endings(arm, past, x, a, prevented).items() if given else ()
                seen = sum(share * later((*past, Period(x, a, *end))) for end, share in endings)
                total += given * moved(seen, (natural - a) * g(x))
            return total

        def later(past):
            """The outcome, or the events from the last period of this past on."""
            if self.ended(past) or len(past) > self.horizon:
                return past[-1].y
            onward = sum(share * opened(past, x, a) for x, a, share in self.openings(arm, past))
            return past[-1].y * self.has_events + onward

        starts = self.openings(arm, ())
        starts = [s for s in starts if among is None or eval(among, {"x": s[0], "a": s[1]})]
        return sum(share * opened((), x, a) for x, a, share in starts) / sum(s[2] for s in starts)

    def leaving_by_outcome(self, arm, rule, alpha3):
        """Paths on which staying on a rule depends on what the outcome would be under it."""
        found = Counter()
        for path, share in self.futures(arm, rule).items():
            for t, (x, a, _, _) in enumerate(path):
                odds = self.number(0, 1.5, "stay", arm, path[:t], x) + alpha3 * self.value(path)
                others = [level for level in range(self.levels) if level != a]
                for other in others:
                    for rest, chance in self.onward(arm, usual_care, path[:t], x, other).items():
                        found[rest] += share * expit(-odds) / len(others) * chance
                share *= expit(odds)
            found[path] += share
        return found

    def observed(self, arm, paths=None):
        """What loss to follow-up leaves of these paths, by default those of usual care."""
        found = Counter()
        for path, share in (paths or self.futures(arm)).items():
            tilt = self.phi3 * self.value(path)
            for t, (x, a, _, _) in enumerate(path):
                seen = {}
                if "within" in self.loss and (self.has_events or t == self.periods - 1):
                    seen["within"] = (*path[:t], Period(x, a, None, None))
                if "after" in self.loss and t < len(path) - 1:
                    seen["after"] = path[: t + 1]
                for kind, part in seen.items():
                    if self.happens(kind, arm, path[:t]):
                        odds = self.number(1, 2.5, kind, arm, path[:t], x, a) + tilt
                        found[part] += share * expit(-odds)
                        share *= expit(odds)
            found[path] += share
        return found

    def loses_anyone(self):
        """Whether anyone's outcome at the horizon is unknown."""
        known = [[p for p in path if p.y is not None] for path in self.observed("placebo")]
        return any(len(path) <= self.horizon and not self.ended(path) for path in known)

    def population(self):
        return {arm: self.observed(arm) for arm in ARMS[: self.arms]}
