"""Analyses that the device tests run in other processes: `spread SUITE [PORT RANK]`."""

import json
import sys
import warnings
from unittest import mock

import jax
import numpy as np

import jaxcausal as jc
from jaxcausal.engine import devices as placement
from jaxcausal.engine import paths
from validation.cases import CASES


def share(study, rank):
    """The study's data, or one host's unequal part of them."""
    frame = study.frame
    if rank is not None:
        subject = frame[study.roles["id"]].factorize()[0] if "id" in study.roles else frame.index
        frame = frame[(subject % 3 == 0) == bool(rank)]
    return study.layout(frame, **study.roles)


def features(devices, rank):
    """Levels and knots that the hosts must agree on, clusters, replicates and grids."""
    for n in (150, 4200):  # the smaller spreads its batches, the larger its subjects
        study = jc.simulate.equivalence_trial(n, stopping=0.4, loss=0.2, periods=3)
        subject = study.frame["id"]
        study.frame["site"] = np.where(subject % 3 == 0, subject % 2, 1 + subject % 2).astype(str)
        study.frame["site"] = "site " + study.frame["site"]
        study.frame["ward"] = subject % 40
        study.roles["cluster"] = "ward"
        estimator = jc.SNMM(propensity="C(time) + cr(x, df=3) + site", censoring="x")
        fit = estimator.fit(share(study, rank), devices=devices)
        yield fit.summary()[["estimate", "se"]]
        yield fit.influence[::50]
        yield fit.diagnostics().weights.select_dtypes("number")
        if n == 150:
            yield fit.bootstrap(10).draws
            yield fit.sensitivity(eta=[-1, 0, 1]).table.select_dtypes("number")
        if devices is not None and rank is None:
            shards = fit._parts[0].model.risk.addressable_shards
            assert (len(shards), shards[0].data.shape[0] < n) == (4, n > 4096)


def curves(devices, rank):
    """Long enough for the joint backward pass, which must need no other way."""
    study = jc.simulate.event_study(4200, periods=10, loss=0.2, competing=0.15)
    estimator = jc.IPW(propensity="C(time) + x + lag(a)", censoring="C(time) + x", regime=0)
    with mock.patch.object(paths, "by_time", None):
        curve = estimator.fit(share(study, rank), devices=devices).curve()
    yield curve.table[["estimate", "se"]]


def trials(devices, rank):
    """Large enough for the subjects to be put in another order, which each host does apart."""
    study = jc.simulate.registry_cohort(4200, periods=9, loss=0.2)
    estimator = jc.SequentialTrials(
        eligible="(diagnosed == 1) & (lag(cum(a)) == 0)",
        outcome="a + followup + x",
        estimand="per_protocol",
        propensity="x + lag(a)",
        censoring="x",
    )
    fit = estimator.fit(share(study, rank), devices=devices)
    yield fit.influence[::50]
    yield fit.curve().table[["estimate", "se"]]


def cases(devices, rank):
    placement.SHARD_SUBJECTS_FROM = 0
    for case in CASES:
        try:
            fit = case.estimator.fit(share(case.study(case.n, seed=0), rank), devices=devices)
        except jc.SpecificationError as error:
            assert rank is not None and "host" in str(error)
            yield []
        else:
            yield [*fit.params, *(fit.se if fit._analysis.smooth else ())]


def results(suite, devices=None, rank=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        return [np.asarray(x, float).ravel().tolist() for x in globals()[suite](devices, rank)]


if __name__ == "__main__":
    rank = int(sys.argv[3]) if len(sys.argv) > 2 else None
    if rank is not None:
        address = f"127.0.0.1:{sys.argv[2]}"
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    print("\nresults:", json.dumps(results(sys.argv[1], "all", rank)))
