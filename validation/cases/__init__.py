"""Each module here lists its `CASES`."""

import importlib
import pkgutil

from validation.case import Case

ALL: list[Case] = [
    case
    for module in pkgutil.iter_modules(__path__)
    for case in importlib.import_module(f"{__name__}.{module.name}").CASES
]
CASES = [case for case in ALL if not case.hard]
