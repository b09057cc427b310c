"""An edited model runs on the program that is there, and gives what its own would."""

import collections

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine import rooms
from tests.engine.test_runtime import counting_traces_and_compilations

STUDY = jc.simulate.equivalence_trial(500, periods=3, loss=0.2)
FRAME = STUDY.frame.assign(u=lambda x: np.sin(x["id"]), site=lambda x: x["id"] % 3)


def panel(share=1.0):
    return jc.Panel(FRAME[FRAME["id"] % 10 < 10 * share], **STUDY.roles)


@pytest.fixture(autouse=True)
def no_rooms_yet(monkeypatch):
    monkeypatch.setattr(rooms, "_given", collections.OrderedDict())


def test_more_terms_and_subgroups_compile_nothing():
    def fit(terms, share=1.0):
        return jc.SNMM(propensity=f"C(time) + {terms}", censoring=terms).fit(panel(share))

    fit("x")
    with counting_traces_and_compilations() as events:
        fits = [fit("x + u"), fit("x + u + C(site)"), fit("x", 0.7), fit("x", 0.5)]
    assert not events and len({x.params["difference"] for x in fits}) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPCW(propensity="C(time) + x + u", censoring="x", alpha3=0.01),
        pytest.param(
            jc.SNMM(propensity="x", outcome="x + u", censoring="x"), marks=pytest.mark.slow
        ),
        pytest.param(
            jc.DoublyRobust(propensity="x", outcome="x + u", censoring="x"), marks=pytest.mark.slow
        ),
    ],
    ids=repr,
)
def test_spare_columns_and_subjects_change_no_result(estimator, monkeypatch):
    def results():
        fit = estimator.fit(panel(0.5))
        tables = [fit.summary(), fit.influence, *fit.nuisance.values()]
        return fit._parts[0].problem._room, tables

    estimator.fit(panel())
    room, padded = results()
    monkeypatch.setattr(rooms, "MOST_CELLS", 0)
    own, exact = results()
    assert room.subjects > own.subjects and room.columns and not own.columns
    for found, expected in zip(padded, exact, strict=True):
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-10)


def test_the_g_formula_gets_no_spare_columns():
    regime = jc.MixedRegime(1, observed="z", h=0.5)
    data = jc.simulate.feedback_study(300, periods=1).data()
    fit = jc.GFormula(outcome="x + z + a", regime=regime).fit(data)
    assert not fit._parts[0].problem._room.columns and np.isfinite(fit.se).all()


def test_a_function_that_would_read_the_padding_is_refused():
    model = jc.ITT(censoring="x", phi3=0.5, censoring_selection=lambda y, row: y - y.mean())
    with pytest.raises(jc.SpecificationError, match="depends on the others"):
        model.fit(panel())
