import inspect

import pytest

import jaxcausal as jc

SHARES = ("loss", "switching", "resuming", "contamination", "compliers", "h")


@pytest.mark.parametrize(
    ("study", "share"),
    [
        (name, share)
        for name in jc.simulate.__all__
        for share in inspect.signature(getattr(jc.simulate, name)).parameters
        if share in SHARES
    ],
)
def test_a_percentage_is_refused_as_a_share(study, share):
    with pytest.raises(jc.SpecificationError, match=f"{share} must be .*from 0 to"):
        getattr(jc.simulate, study)(50, **{share: 15})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("equivalence_trial", {"stopping": 0.3, "psi": 0}),
        ("dropout_trial", {"dropout": 0, "effect": 0}),
        ("marker_trial", {}),
        ("marker_trial", {"distribution": "t"}),
        ("continuous_trial", {"psi": 0}),
        ("two_active_trial", {"psi": (0, 0)}),
        ("instrument_trial", {"psi": 0}),
    ],
)
def test_the_outcome_has_the_stated_standard_deviation_and_the_same_truth(name, options):
    simulator = getattr(jc.simulate, name)
    study = simulator(20_000, sd=1.5, **options)
    final = study.frame.query("visit == 4") if "visit" in study.frame else study.frame
    assert final["y"].std() == pytest.approx(1.5, rel=0.03)
    assert study.truth.equals(simulator(50, **options).truth)
    with pytest.raises(jc.SpecificationError, match="sd must be a positive"):
        simulator(50, sd=0)


def test_the_change_in_an_adam_trial_has_the_stated_standard_deviation():
    frame = jc.simulate.adam_trial(4000, sd=1.5).frame
    first = frame.query("AVISITN == 4 and TRT01P == 'Active' and ELDERLY == 0")
    assert first["CHG"].std() == pytest.approx(1.5 / 3**0.5, rel=0.06)  # one step of three


def test_each_drug_of_a_dropout_trial_has_its_effect():
    study = jc.simulate.dropout_trial(20_000, dropout=0, effect={"low": 1, "high": 2})
    means = study.frame.query("visit == 4").groupby("arm")["y"].mean()
    for arm, effect in (("low", 1), ("high", 2)):
        assert study.truth[f"difference[{arm}]"] == effect
        assert means[arm] - means["placebo"] == pytest.approx(effect, abs=0.15)
