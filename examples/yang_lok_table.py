"""The layout of Yang and Lok's Table 1, on a simulated cohort of the same size as theirs."""

import jaxcausal as jc

study = jc.simulate.initiation_cohort(1762, periods=24)
fit = jc.SNMM(
    blip="0 + left + left:month",
    coarse=True,
    propensity="month + cd4",
    censoring="cd4",
    outcome="month * cd4",
    q="optimal",
    bias="1 + month + cd4",
).fit(study.data())

slopes = [(0, 0), (5, 0), (-5, 0), (0, 0.02), (0, -0.02)]
settings = [(level, *slope) for slope in slopes for level in range(-100, 101, 25)]
table = fit.sensitivity(eta=settings, interval="bootstrap", draws=500).table

table = table[table["parameter"] != "mean"].assign(
    bias=lambda df: df["eta[month]"].astype(bool) + 2 * df["eta[cd4]"].astype(bool),
    eta0=lambda df: df["eta[Intercept]"],
    eta1=lambda df: df["eta[month]"] + df["eta[cd4]"],
    cell=lambda df: df.apply("{0.estimate:.2f} ({0.lower:.2f}, {0.upper:.2f})".format, axis=1),
)
table["bias"] = table["bias"].map({0: "eta0", 1: "eta0 + eta1 month", 2: "eta0 + eta1 cd4"})
print("Simulated data, not the AIEDRP cohort. The truth is psi = (25, -0.4) with eta = 0.")
print("Estimates with 95% percentile intervals from 500 bootstrap replicates:\n")
print(table.pivot(index=["bias", "eta1", "eta0"], columns="parameter", values="cell").to_string())
