"""Every column of Table I in Robins (1998), on one simulated equivalence trial, in one call.

The two drugs are equally good. Half of the standard arm stop their drug and a fifth of the new arm,
more often when the marker x is low, and each period off therapy lowers the outcome.
"""

import jaxcausal as jc

study = jc.simulate.equivalence_trial(1500)
data = study.data()

marker_given_past = jc.Regression("lag(x) + lag(cum(x))", per_period=True)
comparison = jc.compare(
    data,
    {
        "beta_g": jc.GFormula(covariates={"x": marker_given_past}, outcome="x + cum(x)"),
        "beta_w": jc.IPCW(propensity="C(time) + x"),
        "beta_I": jc.ICE(outcome="x + cum(x)"),
        "beta_mar": jc.MarginalLikelihood(covariates={"x": "lag(x)"}),
        "beta*_mar": jc.MarginalLikelihood(covariates={"x": "lag(x)"}, blip="1"),
        "beta_sa": jc.PerProtocol(),
        "beta_ITT": jc.ITT(),
        "beta_ge": jc.SNDM(blip="1", propensity="C(time) + x"),
    },
)
print(comparison)
print(f"\nThe true difference is {study.truth['difference']:g}.")
print(jc.random_compliance_test(data, propensity="x"))

comparison.plot(margin=2, truth=study.truth).figure.savefig("robins_table.png", dpi=120)
