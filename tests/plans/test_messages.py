import warnings

import jaxcausal as jc
from jaxcausal.plans.messages import collecting


def test_only_what_bears_on_the_analysis_is_collected():
    found = []
    with collecting(found):
        for warning in (
            UserWarning("Error reading persistent compilation cache entry for 'jit_fit': error"),
            FutureWarning("renamed"),
            jc.DataWarning("few subjects"),
            RuntimeWarning("overflow"),
        ):
            warnings.warn(warning, stacklevel=1)
    assert list(map(str, found)) == ["few subjects", "overflow"]
