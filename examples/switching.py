"""A cancer trial in which controls cross over to the new drug when their disease progresses.

The drug stretches life by exp(0.5) = 1.65. Crossover hides part of that from the comparison of the
arms as randomised; the rank preserving structural failure time model recovers it.
"""

import numpy as np

import jaxcausal as jc

study = jc.simulate.switching_trial(2000, psi=-0.5, switching=0.7)

# The usual file: one row per patient, with the time of any switch.
last = study.frame.groupby("id", as_index=False).last()
patients = last.assign(years=last["stop"], crossover=last["start"].where(last["start"] > 0))
patients = patients[["id", "arm", "years", "event", "crossover", "end"]]
roles = {"time": "years", "event": "event", "arm": "arm", "switch": "crossover", "end": "end"}

trial = jc.Episodes.from_switching(patients, id="id", control="control", **roles)
print(trial.flow(), end="\n\n")

fit = jc.RPSFTM().fit(trial)
print(fit, end="\n\n")
ratio = fit.hazard_ratio(method="itt").summary().iloc[0][["estimate", "lower", "upper"]]
print("Hazard ratio had nobody switched:", ratio.round(2).to_dict())

ignored = jc.Episodes.from_switching(patients.assign(crossover=np.nan), control="control", **roles)
print(f"Time ratio ignoring crossover: {np.exp(-jc.RPSFTM().fit(ignored).params.iloc[0]):.2f}")

# The drug may do less when it is started after progression.
for share in (1.0, 0.75, 0.5):
    weakened = patients.assign(k=np.where(patients["arm"] == "control", share, 1.0))
    data = jc.Episodes.from_switching(weakened, control="control", **roles)
    psi = jc.RPSFTM(modifier="k").fit(data).summary().loc["psi[Intercept]"]
    ratio, upper, lower = np.exp(-psi[["estimate", "lower", "upper"]])
    print(f"Crossover with {share:.0%} of the effect: {ratio:.2f} ({lower:.2f}, {upper:.2f})")

fit.plot().figure.savefig("switching_z.png")
fit.plot_survival().figure.savefig("switching_survival.png")
