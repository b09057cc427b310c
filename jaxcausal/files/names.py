"""Column names: tidying the file's, and matching them to the caller's."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import tidy


def column_names(header: Sequence[object], options: ReadOptions) -> list[str]:
    """The file's own names without stray spaces, respelled as in `columns` where they match."""
    names = [" ".join(tidy(str(cell)).split()) for cell in header]
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise DataError(
            f"Two columns are named {repeated[0]!r}. Rename one in the file. If that line is not "
            "the header, list the lines above the header in skip=, as in skip=[1]."
        )
    for position, name in enumerate(names):
        if not name:
            name = f"column_{position + 1}"
            while name in names:
                name += "_"
            names[position] = name
    renames = _renames(names, options.columns or [])
    return [renames.get(name, name) for name in names]


def _renames(names: list[str], expected: list[str]) -> dict[str, str]:
    found, wanted = _by_key(names), _by_key(dict.fromkeys(expected))
    renames = {}
    for key, spellings in wanted.items():
        headers = found.get(key, [])
        if set(headers) <= set(spellings):
            continue
        if len(headers) > 1:
            raise DataError(
                f"The columns {headers[0]!r} and {headers[1]!r} both match {spellings[0]!r}, "
                "since letter case is ignored. Rename one of them in the file."
            )
        if len(spellings) > 1:
            raise DataError(
                f"The column {headers[0]!r} matches both {spellings[0]!r} and {spellings[1]!r}, "
                "since letter case is ignored. Spell it one way."
            )
        renames[headers[0]] = spellings[0]
    return renames


def as_text(names: list[str], options: ReadOptions) -> set[str]:
    """The columns that the `text` option names."""
    return {_find(name, names, "text") for name in options.text}


def missing_markers(names: list[str], options: ReadOptions) -> dict[str, list[str]]:
    """For each column, the markers that the `missing` option gives it."""
    if isinstance(options.missing, list):
        return dict.fromkeys(names, options.missing)
    stated = {_find(name, names, "missing"): marks for name, marks in options.missing.items()}
    return {name: stated.get(name, []) for name in names}


def _find(name: str, names: list[str], option: str) -> str:
    found = [name] if name in names else _by_key(names).get(_key(name), [])
    if len(found) != 1:
        raise SpecificationError(
            f"{option}= names {name!r}, which is not a column. {nearest(name, names)}"
        )
    return found[0]


def _by_key(names: Iterable[str]) -> dict[str, list[str]]:
    groups = defaultdict(list)
    for name in names:
        groups[_key(name)].append(name)
    return groups


def _key(name: str) -> str:
    return " ".join(tidy(name).casefold().split())
