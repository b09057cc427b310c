"""Quitting smoking and weight gain in the NHEFS cohort (Hernan and Robins 2020, chapter 14)."""

import numpy as np
import numpyro.distributions as dist
from causaldata import nhefs

import jaxcausal as jc

data = jc.Panel(nhefs.load_pandas().data, outcome="wt82_71", treatment="qsmk")
confounders = (
    "sex + race + age + I(age**2) + C(education) + smokeintensity + I(smokeintensity**2)"
    " + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71 + I(wt71**2)"
)
fit = jc.SNMM(propensity=confounders, censoring=f"qsmk + {confounders}").fit(data)
print(fit)

# eta: how many more kilograms quitters would have gained anyway than comparable smokers did.
curve = fit.sensitivity(eta=np.linspace(-2, 5, 8))
print(curve.tipping_point())
curve.plot().figure.savefig("nhefs_sensitivity.png", dpi=150)

print(jc.posterior_summary(fit.posterior(eta=dist.Normal(0, 1))))
