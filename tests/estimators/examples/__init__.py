"""The examples on which the tests in common/ check every public estimator.

To add an estimator, add an `Example` to the `EXAMPLES` of a module here. Compiling takes most of
the time, so keep the models small. Choose a study whose counts of subjects in an arm, and of rows,
stay within one padded length (`engine.devices.bucket`) when a tenth are added: then all its
variants share one program.
"""

import importlib
import pkgutil

EXAMPLES = [
    example
    for module in pkgutil.iter_modules(__path__)
    if module.name != "example"
    for example in importlib.import_module(f"{__name__}.{module.name}").EXAMPLES
]
