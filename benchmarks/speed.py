"""Run the comparisons, each in a new process: `python -m benchmarks.speed [NAME ...]`.

With no names it runs them all. The results replace their rows in docs/performance.md.
"""

from __future__ import annotations

import importlib
import json
import sys

from benchmarks.timing import PeerAbsent, Times, in_new_process, machine, publish

# name: work, peer, and the target, which is only printed
ROWS = {
    "g_estimation.from_matrices": (
        "G-estimation and its sandwich, from design matrices",
        "delicatessen",
        "30x compiled, 3x first",
    ),
    "g_estimation.from_frame": (
        "The same, from DataFrame to summary",
        "delicatessen, formulaic",
        "24x compiled",
    ),
    "g_estimation.bootstrap": (
        "500 bootstrap replicates of it",
        "statsmodels GLM loop",
        "80x compiled, 15x first",
    ),
    "yang_lok.table": (
        "45 settings of eta by 500 replicates",
        "our own single setting",
        "0.5x compiled",
    ),
    "eta_curves.of_means": (
        "A 41-point curve of eta, DoublyRobust, 10,000 subjects by 4 periods",
        "our own fit alone",
        "0.5x compiled",
    ),
    "eta_curves.of_risks": (
        "The same for the risks of IPW",
        "our own fit alone",
        "0.5x compiled",
    ),
    "likelihood.sandwich": (
        "MarginalLikelihood and its sandwich",
        "NumPy, SciPy's BFGS",
        "20x compiled",
    ),
    "g_formula.two_regimes": (
        "G-formula with standard errors",
        "pygformula, without them",
        "10x compiled",
    ),
    "g_formula.risks_with_averages": (
        "G-formula for an event, with standard errors",
        "pygformula, without them",
        "50x compiled",
    ),
    "g_formula.risks": (
        "G-formula for an event, simplest models, with curves and bands",
        "pygformula, without them",
        "50x compiled",
    ),
    "by_hand.risks": ("IPW risks, 100,000 subjects by 60 periods", "NumPy by hand", "2x compiled"),
    "by_hand.risks_with_a_marker": (
        "The same with a continuous covariate",
        "NumPy by hand",
        "2x compiled",
    ),
    "risk_curves.with_band": (
        "IPW with its curve and band, 100,000 subjects by 60 periods",
        "our own fit alone",
        "0.2x compiled",
    ),
    "risk_curves.with_intercepts": (
        "The same IPW, with an intercept for each period in both models",
        "our own fit alone",
        "0.2x compiled",
    ),
    "risk_curves.daily": (
        "IPW with those intercepts, 10,000 subjects by 365 periods",
        "our own fit alone",
        "0.2x compiled",
    ),
    "risk_curves.iterated": (
        "DoublyRobust with its curve and band, 10,000 subjects by 60 periods",
        "our own fit alone",
        "none",
    ),
    "risk_curves.kaplan_meier": (
        "ITT with its curves and bands, 100,000 distinct event times",
        "lifelines' Kaplan-Meier",
        "0.33x compiled",
    ),
    "sequential_trials.intention_to_treat": (
        "SequentialTrials with curves and bands, 20,000 subjects by 24 periods",
        "pySEQTarget with glum, no intervals",
        "20x compiled",
    ),
    "sequential_trials.per_protocol": (
        "The same per protocol, with weights",
        "pySEQTarget with glum, no intervals",
        "20x compiled",
    ),
    "mmrm.fev": ("MMRM with Kenward-Roger errors, 200 subjects by 4 visits", "R's mmrm", "none"),
    "mmrm.bcva": ("The same, 1,000 subjects by 10 visits", "R's mmrm", "none"),
    "visits.to_intervals": (
        "Episodes.from_visits, 5 million shuffled rows",
        "one pandas sort",
        "0.33x compiled",
    ),
    "visits.to_planned_visits": (
        "Panel.from_visits, the same",
        "one pandas sort",
        "0.33x compiled",
    ),
    "visits.to_periods": ("to_panel, the same", "one pandas sort", "0.33x compiled"),
    "records.to_episodes": (
        "Records to Episodes, 5 million shuffled records in three tables",
        "one pandas sort",
        "0.33x compiled",
    ),
    "tipping_map.of_delta": (
        "A 21 by 21 tipping map of delta, 500 subjects by 6 visits",
        "our own fit alone",
        "0.5x compiled",
    ),
    "tmle.against_augmentation": (
        "TMLE, 5,000 subjects by 12 periods",
        "our own DoublyRobust",
        "0.5x compiled",
    ),
    "rpsftm.bootstrap": ("RPSFTM with 200 replicates", "lifelines, SciPy's brentq", "50x compiled"),
    "power.of_equivalence": (
        "The power of SNMM from 1,000 trials, 400 subjects by 4 periods, with dropout",
        "a loop of our own fits",
        "5x compiled",
    ),
    "nhefs.script": (
        "A whole NHEFS script in a new process",
        "delicatessen",
        "0.83x with a warm cache",
    ),
    "nhefs.edits": ("Four edits of a model of NHEFS, together", "our own first fit", "none"),
}
HEADER = (
    "Work",
    "Compared with",
    "Its time (s)",
    "First call (s)",
    "Compiled (s)",
    "Times as fast",
)


def main(names: list[str]) -> None:
    if names[:1] == ["--here"]:
        module, function = names[1].split(".")
        compare = getattr(importlib.import_module(f"benchmarks.rows.{module}"), function)
        try:
            print(json.dumps(compare()))
        except PeerAbsent as reason:
            print(json.dumps(str(reason)))
        return
    for name in names or ROWS:
        work, peer, target = ROWS[name]
        if isinstance(found := in_new_process("benchmarks.speed", "--here", name), str):
            print(f"{work} | {peer} | Skipped: {found}", flush=True)
            continue
        times = Times(*found)
        row = [work, peer, *(f"{x:.3g}" for x in times), f"{times.peer / times.compiled:.3g}"]
        print(*row, f"Target: {target}", sep=" | ", flush=True)
        section = "extras" if "our own" in peer else "speed"
        publish("performance.md", section, HEADER, [row], machine())


if __name__ == "__main__":
    main(sys.argv[1:])
