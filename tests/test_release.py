"""Nothing that was released is lost: no name, argument, default or attribute of a result.

`released.json` describes the last release, in the terms of `tests/public.py`. Additions pass, and
so do the changes of default and the removals that CHANGELOG.md explains.
"""

import json
from pathlib import Path

import pytest

from tests import public

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())

# The name of each argument whose default has changed, with what that was and what it is.
CHANGED_DEFAULTS = {
    ("alpha", "0.05", "None"),
    ("better", "'higher'", "None"),
    ("bound", "0.01", "None"),
    ("covariates", "'1'", "None"),
    ("link", "'identity'", "None"),
    ("method", "'simple'", "None"),
    ("outcome", "'1'", "None"),
    ("regime", "0", "None"),
    ("regime", "'never'", "'assigned'"),
    ("structural_link", "'identity'", "None"),
}


# By estimator, what a method of its fit has lost.
REMOVED = {
    estimator: ["hazard_ratio: the order was ['level']", "hazard_ratio: level is gone"]
    for estimator in ("CoxMSM", "RPSFTM")
}


def changed_arguments(released, now):
    """What would break, or change the meaning of, a call that the release accepted."""
    problems = []
    if now["positional"][: len(released["positional"])] != released["positional"]:
        problems.append(f"the order was {released['positional']}")
    problems += [f"{x} is gone" for x in released["variable"] if x not in now["variable"]]
    for name, default in released["defaults"].items():
        if name not in now["defaults"]:
            problems.append(f"{name} is gone")
        elif (
            default not in (None, new := now["defaults"][name])
            and (name, default, new) not in CHANGED_DEFAULTS
        ):
            problems.append(f"the default of {name} was {default}")
    for name, default in now["defaults"].items():
        if default is None and name not in released["defaults"]:
            problems.append(f"{name} is new and has no default")
    return problems


def changed_attributes(released, now):
    problems = []
    for name, arguments in released.items():
        if name not in now:
            problems.append(f"{name} is gone")
        elif (arguments is None) != (now[name] is None):
            problems.append(f"{name} has changed between a method and a value")
        elif arguments is not None:
            problems += [f"{name}: {x}" for x in changed_arguments(arguments, now[name])]
    return problems


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_is_as_released(name):
    released, now = RELEASED["names"][name], public.exported()[name]
    if "bases" in released:  # an error or a warning
        assert set(released["bases"]) <= {base.__name__ for base in now.__mro__}
        return
    if name != "Fit":  # which only an estimator constructs, from private parts
        assert not changed_arguments(released["arguments"], public.arguments(now))
    if "attributes" in released:
        assert not changed_attributes(released["attributes"], public.attributes(now))


@pytest.mark.parametrize("estimator", RELEASED["fits"])
def test_an_estimators_fit_is_as_released(estimator):
    kind = public.exported()[estimator]._traits.result
    changes = changed_attributes(RELEASED["fits"][estimator], public.attributes(kind))
    assert changes == REMOVED.get(estimator, [])


@pytest.mark.parametrize("name", RELEASED["results"])
def test_a_result_is_as_released(name):
    """The names of these classes are private, so one that was renamed is found by its likeness."""
    released = RELEASED["results"][name]
    named = [kind for kind in public.classes() if kind.__name__ == name]
    candidates = map(public.attributes, named or public.classes())
    now = max(candidates, key=lambda attributes: len(attributes.keys() & released.keys()))
    assert not changed_attributes(released, now)


@pytest.mark.parametrize(
    ("function", "passes"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=3, *, c=2, e=4: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_additions_pass_and_losses_fail(function, passes):
    released = public.arguments(lambda a, b=1, *, c=2: 0)
    assert (not changed_arguments(released, public.arguments(function))) == passes
