"""A count agrees with its noun and its verb, and a message names its regime once."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.checks.positivity import naming_regime
from jaxcausal.data.conversion import Conversion, SetAside, changes_inside_periods
from jaxcausal.wording import agreeing, counted


@pytest.mark.parametrize(
    ("count", "nouns", "verb"),
    [
        (0, "0 rows", "are"),
        (1, "1 row", "is"),
        (np.int64(1), "1 row", "is"),
        (1001, "1,001 rows", "are"),
    ],
)
def test_only_a_count_of_one_takes_the_singular(count, nouns, verb):
    assert counted(count, "row") == nouns
    assert agreeing(count, "is", "are") == verb
    assert counted(count, "row is", "rows are") == f"{nouns} {verb}"


def test_a_column_keeps_its_name():
    with pytest.raises(jc.DataError, match="outcome='1 events' is not a column"):
        jc.Panel(pd.DataFrame({"y": [1, 2]}), outcome="1 events")


def test_data_of_one_subject():
    frame = pd.DataFrame({"stop": [2.0], "y": [1]})
    assert repr(jc.Panel(frame, outcome="y")) == "Panel(1 subject, 1 period)"
    assert repr(jc.Episodes(frame, stop="stop", event="y")) == "Episodes(1 subject, 1 row)"


@pytest.mark.parametrize(("bad", "words"), [(1, "1 row in all"), (2, "2 rows in all")])
def test_rows_that_are_refused(bad, words):
    frame = pd.DataFrame({"stop": [-1.0] * bad + [2.0], "y": 1})
    with pytest.raises(jc.DataError, match=words):
        jc.Episodes(frame, stop="stop", event="y")


@pytest.mark.parametrize(
    ("skipping", "gaps", "note"),
    [
        (1, "censor", "1 subject who skips a period counts as lost from it."),
        (1, "carry", "1 subject who skips a period carries their last row."),
        (2, "censor", "2 subjects who skip a period count as lost from it."),
    ],
)
def test_subjects_who_skip_a_period(skipping, gaps, note):
    frame = pd.DataFrame({"id": np.repeat([0, 1, 2], 3), "time": [0, 1, 2] * 3, "y": range(9)})
    frame = frame[(frame["id"] >= skipping) | (frame["time"] != 1)]
    assert jc.Panel(frame, id="id", time="time", outcome="y", gaps=gaps)._notes == [note]


def test_one_row_after_an_event():
    frame = pd.DataFrame({"id": [0, 0, 1, 1], "time": [0, 1, 0, 1], "y": [1, 1, 0, 0]})
    assert jc.Panel(frame, id="id", time="time", event="y")._notes == [
        "1 row comes after a subject's first event, and is not used."
    ]


def test_one_subject_whom_a_join_would_lose():
    visits = pd.DataFrame({"id": [0, 1], "day": 0.0, "stop": 5.0})
    for ids, words in [([0], "1 subject is not in"), ([0, 1, 2], "1 subject in .* has no rows")]:
        with pytest.raises(jc.DataError, match=f"^{words}"):
            jc.Episodes.from_visits(
                visits, id="id", time="day", stop="stop", subjects=pd.DataFrame({"id": ids})
            )


def test_the_record_of_a_conversion():
    def sentence(count):
        aside = {SetAside.REPEAT: count, SetAside.OUTSIDE_WINDOWS: count, SetAside.AFTER_GAP: 0}
        return Conversion("from_visits", 10, aside, 9, count).sentences()[0]

    assert sentence(1) == (
        "from_visits used 8 of 10 rows, and made 9, of which 1 carries an earlier row forward. It "
        "set aside 1 that repeats another row; 1 outside every window."
    )
    assert sentence(2) == (
        "from_visits used 6 of 10 rows, and made 9, of which 2 carry an earlier row forward. It "
        "set aside 2 that repeat another row; 2 outside every window."
    )
    assert changes_inside_periods(1) == (
        "1 change of treatment falls inside a period, and counts from the next."
    )


@pytest.mark.parametrize(
    ("rule", "propensity", "opening"),
    [
        ([1], "x", "Under regime 'odd': The regime has 1 level for 3 periods."),
        (7, "x", "Under regime 'odd': The regime asks for treatment 7"),
        (jc.ModifiedRegime("aa"), "x", "Under regime 'odd': The regime model uses 'aa'"),
        (lambda rows: rows["a"], "x", "Under regime 'odd': The regime's function may use only"),
        (1, "regimen", "The propensity model uses 'regimen', which is not a column."),
    ],
)
def test_an_error_names_the_regime_only_if_that_is_at_fault(rule, propensity, opening):
    data = jc.simulate.sequential_study(200).data()
    with pytest.raises(jc.JaxCausalError) as caught:
        jc.IPW(regime={"odd": rule, "never": 0}, propensity=propensity).fit(data)
    assert str(caught.value).startswith(opening)


def test_a_warning_on_positivity_names_its_regime_once():
    found = []
    for message in ("First.", "Second."):
        with naming_regime("never", found):
            found += [jc.PositivityWarning(message), jc.DataWarning(message)]
    assert list(map(str, found)) == [
        "Under regime 'never': First.",
        "First.",
        "Under regime 'never': Second.",
        "Second.",
    ]


def test_an_error_speaks_of_one_subject():
    study = jc.simulate.equivalence_trial(50, periods=1)
    study.frame.loc[0, "y"] = None
    with pytest.raises(jc.DataError, match=r"^1 subject in arm '\w+' is lost"):
        jc.SNMM(propensity="x").fit(study.data())
