"""Two roads to one quantity give one result."""

import dataclasses
import functools
import json
import tempfile
from pathlib import Path

from hypothesis import strategies as st

import jaxcausal as jc
from jaxcausal.analysis import settings
from tests.estimators.common.fits import (
    assert_agree,
    assert_alike,
    assert_same_over_time,
    attempt,
    changed,
    drawn,
    fitted,
    for_each_example,
    has_keyword,
    has_layout,
    has_periods,
    has_role,
    may_warn,
    on_episodes,
    on_panel,
    refused,
    results,
    times,
    usual,
)

pytestmark = may_warn


@for_each_example("horizon", compiles=True, where=has_keyword("horizon"))
@drawn
def test_at_is_the_fit_with_that_horizon(example, data):
    moments = st.sampled_from(times(example))
    if on_episodes(example):
        moments |= st.floats(0.1, 1.1 * times(example)[-1])
    first, time = data.draw(st.none() | moments, label="first"), data.draw(moments, label="time")
    fit, direct = (
        attempt(fitted, example, estimator=changed(example, horizon=x)) for x in (first, time)
    )
    if refused(fit):
        fit = usual(example)
    found = attempt(fit.at, time)
    assert_alike(found, direct if refused(direct) else direct._curves.at_horizon())
    if not refused(found) and not refused(curve := attempt(fit.sandwich().curve, times=[time])):
        if curve.table.empty:  # no regression was fitted for a time after the horizon
            assert curve.notes and time > first
            return
        table = curve.table.set_index("parameter")[["estimate", "se"]]
        assert_agree(table, results(found.sandwich()))  # a curve borrows its horizon's correction


def in_both_layouts(example):
    """A Panel whose periods are named by their ends, and Episodes that stop at those times."""
    frame, roles = example.study.frame, dict(example.study.roles)
    time, periods = roles.pop("time"), times(example)
    frame = frame.assign(**{time: frame[time] - periods[0] + 1})
    in_time = dict(roles)
    if "count" in roles:  # a period that was not seen has no start-stop row
        frame = frame[frame[roles["count"]].notna()]
        in_time |= {"event": in_time.pop("count"), "recurrent": True}
    elif "event" in roles:
        frame = frame[frame[roles["event"]].notna() | (frame.get(roles.get("competing")) == 1)]
        frame = frame.fillna({roles["event"]: 0})
    else:  # and such rows hold only the final outcome
        frame[roles["outcome"]] = frame[roles["outcome"]].where(frame[time] == len(periods))
    rows = frame.assign(start=frame[time] - 1)
    episodes = jc.Episodes(rows, start="start", stop=time, end=len(periods), **in_time)
    return jc.Panel(frame, time=time, **roles), episodes


@for_each_example("to_panel", compiles=True, where=has_periods)
def test_a_panel_made_from_episodes_is_the_panel(example):
    panel, episodes = in_both_layouts(example)
    assert_alike(example.estimator.fit(episodes.to_panel(1)), example.estimator.fit(panel))


def takes_both(example):
    kinds = jc.ITT | jc.PerProtocol | jc.IPCW | jc.IPW
    has_events = has_role("event")(example) or has_role("count")(example)
    return isinstance(example.estimator, kinds) and on_panel(example) and has_events


@for_each_example("layouts", compiles=True, where=takes_both)
@drawn
def test_a_panel_and_the_same_episodes_give_the_same_risks(example, data):
    panel, episodes = map(example.estimator.fit, in_both_layouts(example))
    assert_same_over_time(episodes, panel, data.draw(st.integers(1, len(times(example)))))


def is_sensitive(example):
    return bool(settings.supported(example.estimator))


@for_each_example("sensitivity", compiles=True, where=is_sensitive)
def test_a_sensitivity_curve_starts_at_the_fit_and_passes_through_its_refits(example):
    fit = usual(example)
    for name, default in settings.supported(example.estimator).items():
        off = default or 0.0
        grid = [off, off + 1e-9, off + 0.02]
        curve = attempt(fit.sensitivity, draws=20, **{name: grid})
        refits = [attempt(fitted, example, None, changed(example, **{name: x})) for x in grid[1:]]
        if refused(curve):  # it has no place in this model, or nobody is lost
            assert refused(refits[1]) or refits[1].params.equals(fit.params), curve
            continue
        points = [
            x.set_index("parameter")[results(fit).columns] for _, x in curve.table.groupby(name)
        ]
        assert_agree(points[0], results(fit))
        assert_agree(points[1], results(fit))
        assert_alike(refits[0], fit)
        assert_agree(points[2], results(refits[1]))


def toml(value):
    if isinstance(value, jc.GracePeriod):
        return toml({"GracePeriod": {"time": value.time, "last": value.last}})
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(k)} = {toml(x)}" for k, x in value.items()) + "}"
    return json.dumps(value)


@for_each_example("plan", where=has_layout)
def test_a_plan_gives_what_python_gives(example):
    estimator = example.estimator
    keywords = {
        x.name: getattr(estimator, x.name)
        for x in dataclasses.fields(estimator)
        if repr(getattr(estimator, x.name)) != repr(x.default)
    }
    entry = {"estimator": type(estimator).__name__, **keywords}
    if hasattr(usual(example), "curve"):
        entry["curve"] = False
    plan = {"format": 1, "data": dict(example.study.roles), "estimators": {"it": entry}}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plan.toml")
        path.write_text("\n".join(f"{key} = {toml(value)}" for key, value in plan.items()))
        table = jc.run_plan(path, data=example.study.frame)["estimates"].set_index("parameter")
    expected = usual(example).summary()
    columns = expected.columns.intersection(table.columns)
    assert_agree(table.loc[expected.index, columns], expected[columns])


@for_each_example("order", compiles=True)
@drawn
def test_at_adjusted_jackknife_and_contrast_may_come_in_any_order(example, data):
    fit = usual(example)
    steps = {
        "adjusted": lambda x: x.adjusted(example.covariates[0]),
        "jackknife": lambda x: x.jackknife(),
        "contrast": lambda x: x.contrast(
            lambda p: {name: 2 * p[name] - p[names[0]] / 2 for name in names}
        ),
    }
    if hasattr(example.estimator, "horizon"):
        time = data.draw(st.sampled_from(times(example)), label="time")
        steps["at"] = lambda x: x.at(time)
        fit = fit._curves.at_horizon() if example.better == "lower" else fit
    names = list(fit.params.index)
    possible = [name for name, step in steps.items() if not refused(attempt(step, fit))]
    chosen = [x for x in possible if not data.draw(st.booleans(), label=f"without {x}")]
    orders = chosen, data.draw(st.permutations(chosen), label="order")
    expected, found = (functools.reduce(lambda x, name: steps[name](x), y, fit) for y in orders)
    assert_alike(found, expected)
