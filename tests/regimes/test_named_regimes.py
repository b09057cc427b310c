import pytest

import jaxcausal as jc


def test_regimes_named_like_the_columns_of_two_treatments_are_refused():
    study = jc.simulate.sequential_study(300, periods=1)
    data = jc.Panel(study.frame.assign(b=study.frame["z"]), **study.roles)
    with pytest.raises(jc.SpecificationError, match=r"treatment=\['a', 'b'\]"):
        jc.IPW(propensity="x", regime={"a": 1, "b": 0}).fit(data)
    assert not jc.IPW(propensity="x", regime={"a": 1, "none": 0}).fit(data).warnings
