import ast
import collections
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxcausal as jc
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.notes import SUBJECT_WEIGHTS, ModelNote, Note
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model

X = np.arange(37.0)


class Summary(NamedTuple):
    centred: Array
    mean: Array
    absent: Array | None


SUMMARY = ModelNote[Summary]("{} summary")


class Mean(Model):
    x: Array

    def estimate(self, solve, weights, sensitivity):
        mean = weights @ self.x + sensitivity["shift"][0]
        solve.note(SUMMARY.of("mean", " [a]"), Summary(self.x - mean, mean, None))
        solve.note(SUBJECT_WEIGHTS, self.x)
        return mean[None]


def test_a_record_comes_back_with_its_arrays_cut_to_the_real_subjects():
    problem = Problem(Mean(x=X), np.ones(len(X)), Devices())
    assert problem.sampling.size > len(X)
    notes = problem.solve({"shift": np.zeros(1)}).notes
    centred, mean, absent = notes[SUMMARY.of("mean [a]")]
    np.testing.assert_allclose(centred, X - 18, atol=1e-12)
    assert np.isclose(mean, 18) and absent is None
    assert SUMMARY.of("mean") not in notes and notes.get(Note("other"), 1) == 1


def test_a_grid_keeps_only_the_weights():
    problem = Problem(Mean(x=X), np.ones(len(X)), Devices())
    (solution,) = problem.grid([{"shift": np.ones(1)}])
    np.testing.assert_array_equal(solution.notes[SUBJECT_WEIGHTS], X)
    assert SUMMARY.of("mean [a]") not in solution.notes


def test_no_two_notes_are_declared_with_one_key():
    keys = collections.Counter(
        node.args[0].value
        for path in Path(jc.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).startswith(("Note[", "ModelNote["))
    )
    # The bare name of a model is the key of a Panel's chances, and of those on start-stop rows.
    assert {key for key, count in keys.items() if count > 1} == {"{}"}
