import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same, stacked_sandwich

MODELS = {"propensity": "x + lag(a)", "censoring": "x", "repeated": True}
STUDY = jc.simulate.symptom_study(1500, periods=3, loss=0.2, missed=0.1)
PAIRS = [(m, k) for k in range(3) for m in range(k + 1)]
slow = pytest.mark.slow


def fitted(frame=STUDY.frame, **changes):
    return jc.SNMM(**{"blip": "C(elapsed)", **MODELS, **changes}).fit(
        jc.Panel(frame, **STUDY.roles)
    )


@pytest.fixture(scope="module")
def fit():
    return fitted(outcome="x")


def by_hand(frame, *, log=False, eta=0.0, cumulative=False):
    """The mean and psi, for `blip="C(elapsed)"` and `outcome="x"`, from stacked equations."""
    wide = frame.pivot(index="id", columns="time")
    here, seen = (wide[name].notna().to_numpy() for name in "xy")
    x, a, y = (wide[name].fillna(0).to_numpy(float) for name in "xay")
    lag, again = np.pad(a[:, :-1], ((0, 0), (1, 0))), np.pad(here[:, 1:], ((0, 0), (0, 1)))
    designs = [np.stack(z, -1) for z in ((here, x, lag), (here, x), (here, x))]
    terms, mean = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]]), np.exp if log else lambda b: b

    def equations(theta):
        *logistic, intercepts, slope, level, psi = np.split(theta, [3, 5, 7, 13, 14, 15])
        p, attends, stays = (expit(z @ b) for z, b in zip(designs, logistic, strict=True))
        residuals = [a - p, seen - attends, (again - stays) * [1, 1, 0]]
        scores = [
            np.einsum("it,itj->ij", r * here, z) for r, z in zip(residuals, designs, strict=True)
        ]
        errors, moments, of_slope = [], 0.0, 0.0
        for intercept, (m, k) in zip(intercepts, PAIRS, strict=True):
            blips = sum(a[:, j] * (terms[k - j] @ psi) for j in range(m, k + 1))
            down = y[:, k] * np.exp(-blips) if log else y[:, k] - blips
            weight = seen[:, k] / attends[:, k] / stays[:, m:k].prod(axis=1)
            bias = eta * ((a - p)[:, m : k + 1].sum(axis=1) if cumulative else a[:, m])
            errors.append(weight * (down - bias - mean(intercept + slope * x[:, m])))
            of_slope += errors[-1] * x[:, m]
            moments += np.outer(errors[-1] * (a - p)[:, m], terms[k - m])
            if (m, k) == (0, 2):
                of_level = weight * (down - level)
        return np.column_stack([*scores, *errors, of_slope, of_level, moments])

    start = np.zeros(18)
    start[7:13] = np.log(frame["y"].mean()) if log else frame["y"].mean()
    return (values[-4:] for values in stacked_sandwich(equations, start))


def assert_matches_by_hand(fit, frame=STUDY.frame, **options):
    estimate, se = by_hand(frame, **options)
    np.testing.assert_allclose(fit.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(fit.sandwich().se, se, rtol=1e-5)


@slow
def test_matches_stacked_equations(fit):
    assert_matches_by_hand(fit)
    assert "elapsed counts the periods" in " ".join(str(fit).split())


@slow
@pytest.mark.parametrize("adjustment", ["current", "cumulative"])
def test_hidden_confounding_matches_stacked_equations(adjustment):
    fit = fitted(outcome="x", eta=0.4, adjustment=adjustment)
    assert_matches_by_hand(fit, eta=0.4, cumulative=adjustment == "cumulative")


@slow
def test_risk_ratios_of_a_binary_outcome_match_stacked_equations():
    y = STUDY.frame["y"]
    frame = STUDY.frame.assign(y=(y > 11).where(y.notna()).astype(float))
    assert_matches_by_hand(fitted(frame, outcome="x", link="log"), frame, log=True)


@slow
def test_recovers_the_truth_that_no_adjustment_misses(fit):
    assert_recovers(fit, STUDY.truth)
    assert_biased(fitted(propensity="lag(a)", censoring="1"), STUDY.truth)


@slow
def test_the_default_blip_lasts_and_can_be_tested():
    lasting = fitted(blip="1")
    assert "on its own row and every later one alike" in " ".join(str(lasting).split())
    assert lasting.goodness_of_fit(blip="C(elapsed)").p_value < 1e-6
    assert lasting.overidentification_test("elapsed").p_value < 1e-6


@slow
def test_a_confidence_set_is_close_to_walds(fit):
    found, wald = fit.confidence_set("psi[Intercept]"), fit.conf_int().loc["psi[Intercept]"]
    np.testing.assert_allclose([found.lower, found.upper], wald, rtol=0.01)


@slow
def test_a_blip_function_reads_the_time_elapsed():
    def line(psi, a, row):
        return a * (psi["now"] + psi["slope"] * jnp.asarray(row["elapsed"]))

    assert_same(fitted(blip=line), fitted(blip="elapsed"), 1e-6)


@slow
def test_an_outcome_that_precedes_its_rows_treatment():
    """With one more row for the last outcome, the same study gives the same effects."""
    frame = jc.simulate.symptom_study(1000, periods=3).frame
    moved = pd.concat([frame, frame.query("time == 2").assign(time=3, a=frame["id"] % 2)])
    moved = moved.assign(y=moved.groupby("id")["y"].shift())
    models = {"propensity": jc.Known(0.5), "censoring": None}
    late = fitted(moved, **models | {"blip": "I(elapsed - 1)"}, latent=1)
    assert_same(late, fitted(frame, **models | {"blip": "elapsed"}), 1e-6)


@slow
def test_a_coarse_blip_is_the_effect_of_having_started():
    frame = jc.simulate.symptom_study(4000, periods=3).frame
    started = frame.groupby("id")["a"].cummax()
    since = started.groupby(frame["id"]).cumsum()
    frame = frame.assign(y=frame["y"] - 2 * since)
    shift = fitted(frame, coarse=True, blip="elapsed", censoring=None).params
    plain = fitted(frame.assign(y=frame["y"] + 2 * since), coarse=True, blip="elapsed").params
    np.testing.assert_allclose(shift - plain, [0, -2, -2], atol=1e-8)


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (STUDY.frame, {"censoring": None}, "lack the outcome"),
        (STUDY.frame, {"propensity": "x + y"}, r"propensity model uses 'y'.*latent=1"),
        (STUDY.frame, {"outcome": "y + elapsed"}, "outcome model uses 'y'"),
        (STUDY.frame, {"blip": "y"}, "blip model uses 'y'"),
        (STUDY.frame, {"alpha3": 0.1}, "Use eta"),
        (STUDY.frame, {"instrument": "x"}, "last visit's outcome alone"),
        (STUDY.frame, {"q": "optimal", "outcome": "x"}, "Leave q= out"),
        (STUDY.frame, {"propensity": "elapsed"}, "elapsed"),
        (STUDY.frame.assign(elapsed=1), {}, "Rename the column"),
        (STUDY.frame.eval("y = y - 20 * (time == 0)"), {"link": "log"}, "negative for subject"),
    ],
)
def test_bad_input(frame, changes, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        fitted(frame, **changes)


def test_a_blip_by_elapsed_time_asks_for_repeated_outcomes():
    with pytest.raises(jc.SpecificationError, match="give repeated=True"):
        fitted(repeated=False)
