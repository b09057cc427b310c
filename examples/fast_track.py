"""Table 8 of Murphy, van der Laan and Robins (2001), on a simulated trial shaped like Fast Track.

Staff should assign 4, 8 or 16 home visits a semester by a family's score, and often do otherwise.
What would the programme have achieved had they followed the rule with probability h?
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcausal as jc

study = jc.simulate.fast_track(202, controls=377)


def rule(df: pd.DataFrame) -> np.ndarray:
    return np.select([df["score"] <= 8, df["score"] <= 16], [16, 8], 4)


groups = "I(score <= 8) + I(score >= 17)"
usual = jc.Regression(groups, family="ordinal", per_period=True)
regimes = {
    f"{h:g}": {"control": 0, "intervention": jc.MixedRegime(rule, observed=usual, h=h)}
    for h in (0, 0.2, 0.4, 0.6, 0.8, 1)
}
fit = jc.DoublyRobust(
    regime=regimes,
    propensity=jc.Regression(
        f"C(semester) + {groups} + C(lag(visits, fill=8)) + C(site) + stress", family="ordinal"
    ),
    outcome=jc.Regression("problems + cum(stress)", per_period=False),
    structural="problems + arm",
).fit(study.data())

# Intention to treat is the same regression with no weights, so it needs no treatment column.
assigned = jc.IPW(structural="problems + arm").fit(study.data(treatment=None))

effect = "arm[T.intervention]"
rows = {"ITT": assigned.summary().loc[f"beta[{effect}]"]}
rows |= {h: fit.summary().loc[f"beta[{h}, {effect}]"] for h in regimes}
table = pd.DataFrame(rows).T.rename_axis("h")
print("Estimated treatment effect on school behaviour problems")
print(table[["estimate", "se"]].round(2))

print("\nWhat following the rule adds (h = 1 minus h = 0)")
print(fit.contrast(lambda p: p[f"beta[1, {effect}]"] - p[f"beta[0, {effect}]"]).summary().round(3))

curve = table.drop("ITT").rename(index=float)
truth = [jc.simulate.fast_track(h=h).truth["difference"] for h in curve.index]
figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
ax.fill_between(curve.index, curve["lower"], curve["upper"], alpha=0.2, label="95% interval")
ax.plot(curve["estimate"], "o-", label="doubly robust estimate")
ax.plot(curve.index, truth, "k--", linewidth=1, label="truth")
ax.axhline(table.loc["ITT", "estimate"], color="grey", linestyle=":", label="intention to treat")
ax.set(xlabel="h, the chance of following the rule", ylabel="effect on behaviour problems")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False, loc="lower left")
figure.savefig("fast_track.png", dpi=150)
