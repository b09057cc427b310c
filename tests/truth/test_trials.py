"""Randomised trials: repeated measures with dropout, adjustment for baseline, and bounds."""

import itertools
from collections import Counter
from dataclasses import dataclass, replace

import jaxcausal as jc
from tests.truth.studies import Study, assert_true, exact, label, labelled, studies
from tests.truth.world import ARMS, Period, World, between, usual_care

STRATEGIES = ("jump_to_reference", "copy_increments", "copy_reference", "missing_at_random")


@dataclass(frozen=True)
class Trial:
    """Each outcome is linear in the baseline x and the outcomes before, with a two-point error.

    Dropout depends on the outcomes so far. Later ones really follow the strategy and delta.
    """

    world: World
    noise: float  # after the first visit
    strategy: str = "missing_at_random"
    delta: float = 0.0
    accumulates: bool = False

    def means(self, arm, x, seen):
        """At each visit, for a subject who drops out after this many."""
        own, reference = (
            [between(-1, 1, self.world.seed, group, t) + x * t / 2 for t in range(3)]
            for group in (arm, "placebo")
        )
        gain = own[seen - 1] - reference[seen - 1]
        return {
            "missing_at_random": own,
            "jump_to_reference": own[:seen] + reference[seen:],
            "copy_reference": reference,
            "copy_increments": own[:seen] + [mean + gain for mean in reference[seen:]],
        }[self.strategy]

    def expected(self, means, earlier):
        t = len(earlier)
        slopes = [between(0.1, 0.6, self.world.seed, t, s) for s in range(t)]
        return means[t] + sum(b * (y - m) for b, y, m in zip(slopes, earlier, means, strict=False))

    def observed(self, arm):
        found, visits, later = Counter(), self.world.periods, (-self.noise, self.noise)
        for x, *errors in itertools.product((0, 1), (-1, 1), *[later] * (visits - 1)):
            share, path = (0.3 + 0.4 * x) / 2**visits, ()
            means = replace(self, strategy="missing_at_random").means(arm, x, visits)
            for error in errors:
                path += (Period(x, 0, 0, self.expected(means, [p.y for p in path]) + error),)
                leaves = 1 if len(path) == visits else between(0.1, 0.4, self.world.seed, arm, path)
                found[path] += share * leaves
                share *= 1 - leaves
        return found

    def truth(self, arm):
        total, horizon = 0, self.world.horizon
        for path, share in self.observed(arm).items():
            outcomes, means = [p.y for p in path], self.means(arm, path[0].x, len(path))
            while len(outcomes) <= horizon:
                outcomes.append(self.expected(means, outcomes))
            missed = max(horizon + 1 - len(path), 0)
            shift = self.delta * (missed if self.accumulates else missed > 0)
            total += share * (outcomes[horizon] + shift)
        return total


@exact("MMRM", "ReferenceBased")
def test_dropout(name, pick, draw):
    periods, arms = pick(3, 2), ARMS[: pick(2, 3)]
    horizon = pick(*range(periods)[::-1])
    world = World(pick(*range(1000)), periods, horizon, len(arms), outcome="measured")
    study = Study(world, pick("long", "wide", "visits"), pick((0, 4, 12), (1, 2, 3)))
    noise = pick(1, 0.05)
    trials, keywords = dict.fromkeys(arms, Trial(world, noise)), {}
    if name == "ReferenceBased":
        strategy, accumulates = pick(*STRATEGIES), pick(True, False)
        delta = {arm: pick(-0.5, 0.0, 1.0) for arm in arms}
        trials = {arm: Trial(world, noise, strategy, delta[arm], accumulates) for arm in arms}
        keywords = {"strategy": strategy, "delta": delta, "delta_accumulates": accumulates}
    data = study.data({arm: trial.observed(arm) for arm, trial in trials.items()}, treatment=None)
    keywords |= {"covariates": "baseline(x)", "covariance_by_arm": pick(False, True)}
    if pick("horizon", "at") == "at":
        fit = getattr(jc, name)(**keywords).fit(data).at(study.horizon)
    else:
        fit = getattr(jc, name)(horizon=study.horizon, **keywords).fit(data)
    truths = {(arm, None): trial.truth(arm) for arm, trial in trials.items()}
    assert_true(fit.params, labelled("mean", truths))


@dataclass(frozen=True)
class RetrievedTrial(Trial):
    """Stopping shifts the later means, by arm and by when it came. Some who stop then leave.

    Both stopping and leaving depend on the outcomes so far, and those who leave differ by delta.
    """

    def courses(self, arm):
        """Each whole path with its share, and how much of it is seen."""
        seed, visits, later = self.world.seed, self.world.periods, (-self.noise, self.noise)
        for x, *errors in itertools.product((0, 1), (-1, 1), *[later] * (visits - 1)):
            for stop in range(1, visits + 1):
                share, path, means = (0.3 + 0.4 * x) / 2**visits, (), self.means(arm, x, visits)
                means[stop:] = [
                    means[t] + between(-2, 1, seed, arm, stop, t) for t in range(stop, visits)
                ]
                for t, error in enumerate(errors):
                    stops = between(0.1, 0.4, seed, arm, path) if 0 < t <= stop else 0
                    share *= stops if t == stop else 1 - stops
                    y = self.expected(means, [p.y for p in path]) + error
                    path += (Period(x, int(t >= stop), 0, y),)
                for seen in range(stop, visits + 1):
                    leaves = 1 if seen == visits else between(0.2, 0.6, seed, path[:seen], arm)
                    yield path, share * leaves, seen
                    share *= 1 - leaves

    def observed(self, arm):
        found = Counter()
        for path, share, seen in self.courses(arm):
            found[path[:seen]] += share
        return found

    def outcome(self, arm, visit):
        return sum(
            share * (path[visit].y + self.delta * (visit >= seen))
            for path, share, seen in self.courses(arm)
        )


@exact("ReferenceBased")
def test_retrieved_dropouts(name, pick, draw):
    periods, arms = pick(3, 2), ARMS[: pick(2, 3)]
    world = World(pick(*range(1000)), periods, periods - 1, len(arms), outcome="measured")
    study, noise = Study(world, pick("long", "wide", "visits"), (1, 2, 3)), pick(1, 0.05)
    delta = {arm: pick(-0.5, 0.0, 1.0) for arm in arms}
    trials = {arm: RetrievedTrial(world, noise, delta=delta[arm]) for arm in arms}
    fit = jc.ReferenceBased(
        covariates="baseline(x)",
        covariance_by_arm=pick(False, True),
        strategy="retrieved_dropout",
        delta=delta,
    ).fit(study.data({arm: trial.observed(arm) for arm, trial in trials.items()}))
    for result, visits in ((fit, [periods - 1]), (fit.average(), range(periods))):
        truths = {
            (arm, None): sum(trial.outcome(arm, visit) for visit in visits) / len(visits)
            for arm, trial in trials.items()
        }
        assert_true(result.params, labelled("mean", truths))


@exact("ITT")
def test_adjustment_for_baseline(name, pick, draw):
    study = draw(studies(arms=[2, 3], outcome=["binary", "measured", "event"]))
    world, keywords = study.world, study.follow_up
    if world.outcome == "event" or world.horizon < world.periods - 1:
        keywords["horizon"] = study.horizon
    if world.outcome != "event" and pick("covariates", "adjusted") == "covariates":
        fit = jc.ITT(covariates="baseline(x)", **keywords).fit(study.data())
    else:
        fit = jc.ITT(**keywords).fit(study.data()).adjusted("baseline(x)")
    truths = {
        (arm, None): world.truth(arm, usual_care, prevented=study.effect == "direct")
        for arm in ARMS[: world.arms]
    }
    assert_true(fit.params, labelled(study.quantity, truths))


@exact("Bounds")
def test_bounds(name, pick, draw):
    study = draw(studies(outcome=["measured", "binary"]))
    world, truths = study.world, {}
    level = pick(*range(world.levels))
    for arm, paths in world.population().items():
        for side, limit in (("lower", -1), ("upper", 2)):
            truths[label(side, arm if world.arms > 1 else None)] = sum(
                share * (path[-1].y if complete and path[-1].y is not None else limit)
                for path, share in paths.items()
                for complete in [[p.a for p in path] == [level] * world.periods]
            )
    assert_true(jc.Bounds(range=(-1, 2), regime=level).fit(study.data()).params, truths)
