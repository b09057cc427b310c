"""Impute missing outcomes with scikit-learn, fit each completed trial, and pool the fits."""

import pandas as pd

import jaxcausal as jc

try:
    from sklearn.impute import IterativeImputer
except ImportError:  # it is experimental before scikit-learn 1.10
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

study = jc.simulate.two_active_trial(250, loss=0.3)
columns = ["x1", "x2", "dose", "y"]


def completed(seed: int) -> jc.Panel:
    """Each arm is imputed alone, which keeps the interactions with the arm that the model uses."""
    arms = []
    for number, (arm, frame) in enumerate(study.frame.groupby("arm")):
        imputer = IterativeImputer(
            sample_posterior=True, max_iter=1, skip_complete=True, random_state=2 * seed + number
        )
        filled = imputer.fit_transform(frame[columns])
        arms.append(pd.DataFrame(filled, columns=columns).assign(arm=arm))
    return jc.Panel(pd.concat(arms), outcome="y", arm="arm")


model = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2")
pooled = jc.pool([model.fit(completed(seed)) for seed in range(20)])
print(pooled)
print(pooled.test())
print(pooled.goodness_of_fit())
print("The truth:", study.truth.to_dict())
