"""How much hidden confounding, in each arm, would overturn a finding of equivalence?"""

import numpy as np

import jaxcausal as jc

data = jc.simulate.equivalence_trial(1000).data()
fit = jc.SNDM(propensity="C(time) + x").fit(data)
print(fit.equivalence(2.5))

guide = fit.sensitivity_guide("alpha3")
print(guide)

grid = np.linspace(guide.value(1 / 3), guide.value(3), 15)
surface = fit.sensitivity(alpha3={"new": grid, "standard": grid})
surface.plot(margin=2.5).figure.savefig("tipping_map.png", dpi=150)
