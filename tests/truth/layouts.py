"""A population as weighted rows, in each layout that jaxcausal reads."""

import numpy as np
import pandas as pd

import jaxcausal as jc

PANELS = ("long", "wide", "visits", "to_panel")
START_STOP = ("episodes", "to_panel", "visits")  # for an event: tied events come first


def rows_of(population, times):
    """A subject for each path, in no order. The arms differ in size."""
    subjects = [
        (arm, path, share * size)
        for size, (arm, paths) in enumerate(population.items(), 2)
        for path, share in paths.items()
    ]
    rows = [
        {"id": i, "arm": arm, "w": share, "t": t, "time": times[t], **period._asdict()}
        for i, (arm, path, share) in enumerate(subjects)
        for t, period in enumerate(path)
    ]
    frame = pd.DataFrame(rows).astype({"y": float, "d": float})
    return frame.sample(frac=1, random_state=0, ignore_index=True)


def lay_out(world, population, layout, times, staggered=False, **roles):
    """In every layout, the periods of a Panel and the ends of Episodes are called `time`."""
    rows, times = rows_of(population, times), list(times[: world.periods])
    event = world.outcome == "event"
    roles = {"id": "id", "treatment": "a", "weights": "w", **roles}
    roles |= {world.outcome if world.has_events else "outcome": "y"}
    roles |= {"competing": "d"} if world.competing else {}
    roles |= {"arm": "arm", "control": "placebo"} if world.arms > 1 else {}
    if layout == "long":
        return jc.Panel(rows, time="time", **roles)
    if layout == "wide":
        wide = rows.pivot(index=["id", "arm", "w"], columns="t", values=["x", "a", "y", "d"])
        wide.columns = [f"{name}{t}" for name, t in wide.columns]
        varying = {name: [f"{name}{t}" for t in range(world.periods)] for name in "xayd"}
        return jc.Panel.from_wide(wide.reset_index(), varying=varying, times=times, **roles)
    cuts = np.array([0, *times])
    rows = rows.assign(start=cuts[rows["t"]])
    if layout == "visits":
        return _from_visits(rows, times, event, roles)
    if not event:
        rows = rows.assign(y=rows["y"].where(rows["time"] == times[-1]))
    rows = rows.assign(end=times[-1])
    if staggered:  # the study ends a period sooner for a third of the population
        late = rows[rows["time"] < times[-1]]
        rows = pd.concat([rows, late.assign(id=-1 - late["id"], w=late["w"] / 2, end=times[-2])])
    if event and layout == "to_panel":  # follow-up goes on into a period that nobody completes
        rows["end"] += times[0] / 6 * (rows["end"] == times[-1])
        goes_on = (rows["time"] == times[-1]) & (rows["y"] + rows["d"] == 0)
        rows = rows.assign(
            time=rows["time"].mask(goes_on, rows["end"]), y=rows["y"].mask(goes_on, rows["x"])
        )
    episodes = jc.Episodes(rows, start="start", stop="time", end="end", **roles)
    return episodes if layout == "episodes" else episodes.to_panel(width=times[0])


def _from_visits(rows, times, event, roles):
    slip = (rows["id"] + rows["t"]) % 3 / 10
    if not event:
        rows = rows.assign(time=rows["time"] + slip - 0.1)
        return jc.Panel.from_visits(rows, time="time", visits=times, **roles)
    ends = rows.groupby("id", as_index=False)[["time", "y", "d"]].max()
    return jc.Panel.from_visits(
        rows[["id", "arm", "w", "x", "a"]].assign(time=rows["start"] - slip),
        time="time",
        visits=[0, *times],
        subjects=ends.rename(columns={"time": "stop"}),
        stop="stop",
        **roles,
    )
