"""Plans whose subjects do not all have rows."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

SUBJECTS = pd.DataFrame({"id": range(42), "arm": ["C", "T"] * 21, "old": [0, 0, 1] * 14})
SUBJECTS["ITTFL"] = np.where(SUBJECTS["id"] < 40, "Y", "N")
# Subjects 0 to 2 have no visit, and 3 and 4 have only rows that are not for analysis.
VISITS = pd.DataFrame({"id": np.repeat(range(3, 40), 3), "week": [4, 8, 8] * 37})
VISITS["used"] = np.tile([1, 1, 0], 37) * (VISITS["id"] > 4)
VISITS["y"], VISITS["base"] = np.random.default_rng(0).normal(size=111), VISITS["id"] / 10
JOIN = 'join = "subjects.csv"\nwhere = "ITTFL == \'Y\'"'
USED = 'keep = "used == 1"'
PANEL = 'time = "week"\noutcome = "y"'


@pytest.fixture
def write(tmp_path):
    def write(*steps, choice=None, roles=PANEL):
        SUBJECTS.to_csv(tmp_path / "subjects.csv", index=False)
        text = f'format = 1\n[data]\nid = "id"\narm = "arm"\n{roles}\n'
        text += f'without_rows = "{choice}"\n' if choice else ""
        text += "".join(f"[[data.steps]]\n{step}\n" for step in steps)
        (tmp_path / "plan.toml").write_text(text + '[estimators.ITT]\ncensoring = "old"')
        return tmp_path / "plan.toml"

    return write


def ids(plan, rows=VISITS):
    return list(check_plan(plan, rows).source.data._subjects.ids)


def test_randomised_subjects_with_no_visit_are_weighted_for(write):
    rows = VISITS[VISITS["used"] == 1]
    results = jc.run_plan(write(JOIN), data=rows)
    assert results["subjects"]["subjects"].tolist() == [20, 20]
    everyone = SUBJECTS[:40].merge(rows[rows["week"] == 8], how="left")
    means = everyone.groupby(["arm", "old"])["y"].transform("mean").groupby(everyone["arm"]).mean()
    assert list(results["estimates"]["estimate"][:2]) == pytest.approx(list(means))


@pytest.mark.parametrize("steps", [(JOIN, USED), (USED, JOIN)])
def test_a_choice_of_rows_that_empties_subjects_asks(write, steps):
    with pytest.raises(jc.DataError, match=r"2 subjects have no rows left.*without_rows"):
        ids(write(*steps))
    assert ids(write(*steps, choice="keep")) == list(range(40))
    assert ids(write(*steps, choice="drop")) == list(range(5, 40))


def test_later_steps_reach_those_without_rows(write):
    plan = write(USED, JOIN, 'derive.young = "1 - old"', 'keep = "young == 1"', choice="keep")
    frame = check_plan(plan, VISITS).source.data._frame.set_index("id")
    assert set(frame.index) == {i for i in range(40) if i % 3 < 2}
    assert frame.loc[4, ["week", "base", "young"]].tolist() == [4, 0.4, 1]
    assert frame.loc[[0, 4], "y"].isna().all()


def test_a_level_that_none_of_them_has_is_no_mistake(write):
    rows = VISITS.assign(site=np.where(VISITS["id"] > 30, "late", "early"))
    plan = write(USED, "keep = \"site != 'late'\"", JOIN, choice="keep")
    assert ids(plan, rows) == list(range(31))


def test_nothing_is_asked_about_subjects_who_are_left_out_anyway(write):
    join = 'join = "subjects.csv"\nwhere = ["ITTFL == \'Y\'", "id > 4"]'
    assert ids(write(USED, join)) == list(range(5, 40))


def test_a_layout_that_needs_their_times_says_how_to_go_on(write):
    rows = VISITS.drop_duplicates("id").assign(died=lambda x: x["id"] % 4 < 2, week=lambda x: x.id)
    roles = 'stop = "week"\nevent = "died"'
    with pytest.raises(jc.DataError, match='without_rows = "drop"'):
        ids(write(JOIN, roles=roles), rows)
    assert ids(write(JOIN, roles=roles, choice="drop"), rows) == list(range(3, 40))
