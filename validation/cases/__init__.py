"""Each module here lists its `CASES`."""

import importlib
import pkgutil

from validation.case import Case

CASES: list[Case] = [
    case
    for module in pkgutil.iter_modules(__path__)
    for case in importlib.import_module(f"{__name__}.{module.name}").CASES
]
