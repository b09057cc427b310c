"""Stored programs: never a stale one, never one that others could have written."""

import collections
import io
import os
import pickle
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.engine import cache, compilation, program_keys, programs, progress
from jaxcausal.engine.arrays import static
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model
from jaxcausal.models.selection import UserFunction
from tests.engine.test_runtime import counting_traces_and_compilations

TRIAL = jc.simulate.equivalence_trial(100).data()
SCRIPT = """
import jax.monitoring, jaxcausal as jc
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda name, *_, **__: compiled.extend([name] * name.endswith("backend_compile_duration"))
)
data = jc.simulate.equivalence_trial(100).data()
{before}
print(jc.IPCW(propensity="x").fit(data).params["mean[new]"], len(compiled))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache, and a process that has compiled nothing."""
    monkeypatch.setenv("JAXCAUSAL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(compilation, "_held", collections.OrderedDict())
    cache.folder.cache_clear()
    yield tmp_path / "cache"
    cache.folder.cache_clear()


def fit_afresh():
    """The estimates, and whether anything was compiled for them."""
    compilation._held.clear()
    with counting_traces_and_compilations() as events:
        table = jc.PerProtocol().fit(TRIAL).summary()
    return table, any("backend_compile" in name for name in events)


def key(*arguments, details=()):
    with computing():
        return program_keys.key_of(programs.solve, jax.tree.structure(arguments), details)


def test_a_stored_program_gives_the_same_numbers_and_is_not_compiled(folder):
    (first, compiled), (second, compiled_again) = fit_afresh(), fit_afresh()
    assert compiled and not compiled_again and first.equals(second)
    assert {path.suffix for path in folder.iterdir()} == {".program"}


@pytest.mark.parametrize("damage", ["cut", "flipped", "swapped", "open to others", "no program"])
def test_a_doubtful_entry_is_compiled_and_written_again(folder, damage):
    expected, _ = fit_afresh()
    one, other = folder.iterdir()
    contents = one.read_bytes()
    if damage == "open to others":
        one.chmod(0o666)
    elif damage == "no program":
        cache.write(folder, one.stem, pickle.dumps("something else"))
    else:
        flipped = contents[:-9] + bytes([contents[-9] ^ 1]) + contents[-8:]
        one.write_bytes({"cut": contents[:99], "flipped": flipped}.get(damage, other.read_bytes()))
    found, compiled = fit_afresh()
    assert compiled and found.equals(expected) and not fit_afresh()[1]


def test_a_folder_that_others_can_write_is_not_used(folder, caplog):
    fit_afresh()
    folder.chmod(0o777)
    cache.folder.cache_clear()
    assert fit_afresh()[1] and "other users can write there" in caplog.text


def test_a_failed_write_leaves_nothing(folder, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert fit_afresh()[1] and not list(folder.iterdir())


def test_the_entries_used_longest_ago_are_removed(folder, monkeypatch):
    for age, name in enumerate("abc"):
        cache.write(cache.folder(), name, os.urandom(1000))
        os.utime(folder / f"{name}.program", (1e9 - age,) * 2)
    assert cache.read(folder, "c")
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    cache.folder.cache_clear()
    assert {path.stem for path in cache.folder().iterdir()} == {"a", "c"}


def test_the_key_covers_options_shapes_settings_versions_and_the_processor(monkeypatch):
    def model(**options):
        return UserFunction(row={"x": 0.0}, function=programs.cells).replace(**options)

    keys = [key(model()), key(model(), None), key(model(), details=((3,), "float64"))]
    keys += [key(model(parameters=(x,))) for x in (1, 1.0, True, "1")]
    keys += [key(model(row={"y": 0.0})), key(model(function=programs.begin))]
    changes = [
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setattr(jax, "__version__", "0.0"),
        lambda patch: patch.setattr(program_keys, "_processor", lambda: ["another"]),
    ]
    for change in changes:
        with monkeypatch.context() as patch:
            change(patch)
            patch.setattr(program_keys, "_installation", program_keys._installation.__wrapped__)
            keys.append(key(model()))
    assert None not in keys and len(set(keys)) == len(keys) and key(model()) == keys[0]


class Foreign(Model):
    power: int = static()


def test_what_we_did_not_write_has_no_key():
    assert key(Foreign(power=2)) is None
    assert key(UserFunction(row={}, function=lambda y, row: y)) is None
    assert key(UserFunction(row={}, function=programs.cells, parameters=(object(),))) is None


def test_a_users_function_is_known_by_what_it_traces_to(folder):
    data, found = TRIAL, []
    for slope in (1.0, 2.0):
        model = jc.IPCW(
            propensity="x", alpha3=0.01, selection=lambda y, row, slope=slope: slope * y
        )
        compilation._held.clear()
        found.append(model.fit(data).params)
    twice = jc.IPCW(propensity="x", alpha3=0.02).fit(data).params
    assert not np.allclose(*found)
    np.testing.assert_allclose(found[1], twice)


@pytest.mark.slow
def test_a_change_to_our_source_is_never_served_the_old_program(tmp_path):
    package = tmp_path / "jaxcausal"
    shutil.copytree(Path(jc.__file__).parent, package, ignore=shutil.ignore_patterns("*.pyc"))
    source, old = package / "engine" / "programs.py", "settings), solve"
    original, status = source.read_text(), source.stat()
    edited = original.replace(old, "settings)*2,solve")  # of the same length
    variables = {"JAXCAUSAL_CACHE": str(tmp_path / "cache"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(before=""):
        command = [sys.executable, "-c", SCRIPT.format(before=before)]
        output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | variables)
        return tuple(map(float, output.split()))

    # An edit made while a process runs must not get that process's program stored under its key.
    usual, _ = run(f"jc.IPCW; open({str(source)!r}, 'w').write({edited!r})")
    assert run()[0] == pytest.approx(2 * usual)
    source.write_text(original)
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    found, compilations = run()
    assert found == usual and compilations and run() == (usual, 0)


@pytest.mark.parametrize(("terminal", "seconds"), [(True, 0.2), (True, 0), (False, 0.2)])
def test_a_long_compilation_is_announced_to_someone_who_watches(monkeypatch, terminal, seconds):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(progress, "PATIENCE", 0.01 if seconds else 60)

    def slow_to_trace(x):
        time.sleep(seconds)
        return x

    with computing():
        compilation.compiled(slow_to_trace, small=True)(1.0)
    assert (compilation.COMPILING in screen.getvalue()) == bool(terminal and seconds)
