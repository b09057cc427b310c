import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.simulate.power.sources import PilotSource

STUDY = jc.simulate.dropout_trial(30)


def courses(frame):
    return frame.groupby("id").agg(arm=("arm", "first"), y=("y", tuple))


def test_whole_subjects_are_drawn_within_their_arms():
    frame = STUDY.frame.assign(id=lambda x: "P" + x["id"].astype(str)).sample(
        frac=1, random_state=0
    )
    pilot = jc.Panel(frame, **STUDY.roles)
    drawn = courses(PilotSource(pilot).draw(70, 1)._frame.sort_values("visit"))
    assert drawn["arm"].value_counts().to_dict() == {"drug": 70, "placebo": 70}
    assert set(drawn.itertuples(False)) <= set(courses(STUDY.frame).itertuples(False))
    pd.testing.assert_frame_equal(pilot._frame, jc.Panel(frame, **STUDY.roles)._frame)


@pytest.mark.parametrize(
    ("site", "name", "clusters", "size"),
    [("id // 5", "clusters an arm", 18, 5), ("id % 6", "clusters", 9, 10)],
)
def test_whole_clusters_are_drawn_and_a_repeat_is_a_new_one(site, name, clusters, size):
    source = PilotSource(
        jc.Panel(STUDY.frame.eval(f"site = {site}"), **STUDY.roles, cluster="site")
    )
    sizes = np.bincount(source.draw(9, 1)._subjects.sample.units)
    assert (source.size_name, sizes.tolist()) == (name, [size] * clusters)


def test_episodes_keep_their_rows_together():
    pilot = jc.simulate.switching_trial(40).data()
    drawn = PilotSource(pilot).draw(90, 1)
    assert len(drawn._subjects.ids) == 180
    assert set(drawn._frame.groupby("id")["stop"].max()) <= set(pilot._frame["stop"])


def test_a_pilot_s_power_is_that_of_its_own_estimates():
    pilot = jc.simulate.equivalence_trial(100, periods=1, difference=2).data()
    lower = jc.ITT().fit(pilot).conf_int()["lower"].iloc[-1]
    half = jc.power(
        jc.ITT(),
        pilot,
        100,
        decision=lambda x: x.conf_int()["lower"].iloc[-1] > lower,
        studies=100,
    )
    assert half.table["power"][0] == pytest.approx(0.5, abs=0.15)
    assert "pilot's 200 subjects" in repr(half)
