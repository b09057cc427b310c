"""Opening saved results."""

from __future__ import annotations

import json
import os
from pathlib import Path

import pandas as pd

from jaxcausal.errors import DataError
from jaxcausal.reports.saved import FILE, FORMAT, OPTIONAL, PLAIN, Results

_TYPES = {"number": "float64", "integer": "int64", "boolean": "bool", "text": "object"}


def _table(columns: dict[str, str], rows: list[dict[str, object]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, columns=list(columns), dtype=object)
    blank = {key for key, kind in columns.items() if kind == "boolean" and table[key].isna().any()}
    return table.astype({k: "boolean" if k in blank else _TYPES[x] for k, x in columns.items()})


def load_results(path: str | os.PathLike[str]) -> Results:
    """Open the results that a plan or `report` saved, from their folder or their JSON file.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> _ = jc.report({"as assigned": jc.ITT().fit(data)}, "results")
        >>> jc.load_results("results")["estimates"]["parameter"].tolist()
        ['mean[new]', 'mean[standard]', 'difference']
    """
    file = Path(path).expanduser()
    file = file / FILE if file.is_dir() else file
    try:
        document = json.loads(file.read_text(encoding="utf-8-sig"))
        if (version := document["format"]) > FORMAT:
            raise DataError(
                f"{file} has format {version}, and this release of jaxcausal reads formats up to "
                f"{FORMAT}. Upgrade jaxcausal."
            )
        tables = {name: _table(**table) for name, table in document["tables"].items()}
        plain = {name: document[name] for name in PLAIN}
        plain |= {name: document[name] for name in OPTIONAL if name in document}
        return Results(**plain, tables=tables)
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"{file} cannot be read: {error.strerror or error}.") from error
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{file} is not a file of jaxcausal's results, or is damaged.") from error
