"""A plan's [data] when it has `tables`, and so stands for `Records`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.records.count import Count
from jaxcausal.data.records.ever import Ever
from jaxcausal.data.records.exposure import Exposure
from jaxcausal.data.records.first import First
from jaxcausal.data.records.latest import Latest
from jaxcausal.data.records.records import Records
from jaxcausal.errors import SpecificationError
from jaxcausal.plans.keys import chosen, keywords, table, within
from jaxcausal.plans.values import strings

COLUMNS = {kind.__name__: kind for kind in (Latest, Ever, Count, Exposure)}
GROUPS = ("baseline", "updated")


def opened(
    given: Any, open_table: Callable[[dict[str, Any]], pd.DataFrame]
) -> dict[str, pd.DataFrame]:
    """Each of [data.tables], which is a file's name, or a table with `file` or `dataset`."""
    with within("[data.tables]"):
        named = table(given)
    frames = {}
    for name, source in named.items():
        with within(f"[data.tables] {name}"):
            source = {"file": source} if isinstance(source, str) else source
            source = table(source, ["file", "dataset", "read"])
            if source.keys() not in ({"file"}, {"file", "read"}, {"dataset"}):
                raise SpecificationError("Give either file, with read if need be, or dataset.")
            frames[name] = open_table(source)
    return frames


def from_records(subjects: pd.DataFrame, **roles: Any) -> Episodes:
    """The keys are those of `Records` and of its `to_episodes`. `tables` has been opened."""
    later = {key: roles.pop(key) for key in keywords(Records.to_episodes, skip=1) if key in roles}
    for key in ("origin", "event", "competing"):
        if isinstance(roles.get(key), Mapping):
            with within(key):
                roles[key] = _built(roles[key], {"First": First})
    for group in (group for group in GROUPS if group in roles):
        with within(group):
            roles[group] = table(roles[group])
        for name, given in roles[group].items():
            with within(f"{group}.{name}"):
                roles[group][name] = given if isinstance(given, str) else _built(given, COLUMNS)
    return Records(subjects, **roles).to_episodes(**later)


def _built(given: Any, kinds: Mapping[str, type]) -> Any:
    if len(given := table(given)) != 1:
        raise SpecificationError(
            f"This takes one of {', '.join(kinds)}, as in "
            f'{{ {next(iter(kinds))} = {{ table = "NAME", ... }} }}.'
        )
    ((name, inner),) = given.items()
    kind = chosen("builder", name, kinds)
    return kind(**table({"table": inner} if isinstance(inner, str) else inner))


def made(roles: Mapping[str, Any]) -> set[str]:
    """The columns that the plan builds, which no file need have."""
    return {x for key in GROUPS if isinstance(roles.get(key), Mapping) for x in roles[key]}


def filtered_on(roles: Mapping[str, Any]) -> Iterator[str]:
    """The columns for which a `where` lists codes."""
    return (path[-1] for path, _ in strings(roles) if path[-2:-1] == ("where",))
