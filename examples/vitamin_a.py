"""Vitamin A and child mortality in a real trial in which a fifth of the treated arm got none.

The counts are those of Sommer and Zeger (1991). Villages were randomised, but the table does not
identify them, so every interval here treats the children as independent and may be too narrow.
"""

import numpy as np
import pandas as pd

import jaxcausal as jc

counts = pd.DataFrame(
    [
        (0, 0, 0, 11514),
        (0, 0, 1, 74),
        (1, 0, 0, 2385),
        (1, 0, 1, 34),
        (1, 1, 0, 9663),
        (1, 1, 1, 12),
    ],
    columns=["assigned", "received", "died", "children"],
)
children = counts.loc[counts.index.repeat(counts["children"])]
data = jc.Panel(children, outcome="died", treatment="received", arm="assigned")

print("Intention to treat, deaths per 1,000:")
print(1000 * jc.ITT().fit(data).summary().loc["difference", ["estimate", "lower", "upper"]])

additive = jc.SNMM(instrument="assigned").fit(data)
print(additive)
print(additive.confidence_set())

ratio = jc.SNMM(instrument="assigned", link="log").fit(data)
print("Risk ratio in the children who received it:")
print(np.exp(ratio.summary().loc["psi[Intercept]", ["estimate", "lower", "upper"]]))

# The trial cannot say what vitamin A would have done for those who did not get it when assigned.
bounds = jc.iv_bounds(
    counts, instrument="assigned", treatment="received", outcome="died", counts="children"
)
print(bounds)
print(bounds.conf_int())
