"""A bootstrap on a GPU, if JAX finds one, and the same fit on the CPU.

No line of the analysis names a device. For an NVIDIA card, `pip install "jax[cuda12]"` is enough.
"""

import time

import jax

import jaxcausal as jc

device = jax.devices()[0]
subjects, draws = (2000, 200) if device.platform == "cpu" else (20_000, 10_000)
print(f"On {device.device_kind}: {subjects:,} subjects and {draws:,} replicates")

data = jc.simulate.event_study(subjects, periods=6, loss=0.2).data()
estimator = jc.IPW(propensity="x + lag(a)", censoring="x", regime={"never": 0, "always": 1})
fit = estimator.fit(data)
print(fit)

for call in ("The first call, which compiles,", "The second"):
    start = time.perf_counter()
    replicates = fit.bootstrap(draws, seed=0)
    print(f"{call} took {time.perf_counter() - start:.1f} s")
print(replicates)

with jax.default_device(jax.devices("cpu")[0]):
    on_cpu = estimator.fit(data)
print(f"The CPU's estimates differ by {abs(fit.params - on_cpu.params).max():.0e} at most")
