"""Table 1 of Fischer et al. (2011), rebuilt on a simulated trial of two drugs.

Each drug may act through the share of all doses taken (`dose`) or that of the last week (`recent`).
In the simulation A acts through the first, with effect -16, and B through the second, with -13.
"""

import pandas as pd

import jaxcausal as jc

trial = jc.simulate.two_active_trial(150, psi=(-16.0, 0.0)).frame
trial["y"] -= 13 * trial["recent"] * (trial["arm"] == "B")
data = jc.Panel(trial, outcome="y", arm="arm", control="B")  # so `difference` is A minus B

models = {
    "Null": {"A": None, "B": None},
    "SMM 1": "dose",
    "SMM 2": "recent",
    "SMM 3": "dose + recent",
    "SMM 4": {"A": "dose", "B": "recent"},
    "SMM 5": {"A": "recent", "B": "dose"},
}
rows = {}
for name, exposure in models.items():
    fit = jc.TwoActiveSMM(exposure=exposure, covariates="x1 + x2 + x3 + x4").fit(data).classical()
    row, tests = {}, {"fit: F (p)": fit.goodness_of_fit()}
    if name != "Null":
        row = {label: f"{x:.1f} ({fit.se[label]:.1f})" for label, x in fit.params.items()}
        tests["psi = 0: F (p)"] = fit.test()
    rows[name] = row | {key: f"{t.statistic:.2f} ({t.p_value:.2f})" for key, t in tests.items()}

effects = [f"psi[{arm}, {summary}]" for arm in "AB" for summary in ("dose", "recent")]
columns = [*effects, "difference", "psi = 0: F (p)", "fit: F (p)"]
print(pd.DataFrame(rows).T[columns].fillna("-").to_string())
