import inspect

import pytest

import jaxcausal as jc

SHARES = ("loss", "switching", "resuming", "contamination", "compliers", "h")


@pytest.mark.parametrize(
    ("study", "share"),
    [
        (name, share)
        for name in jc.simulate.__all__
        for share in inspect.signature(getattr(jc.simulate, name)).parameters
        if share in SHARES
    ],
)
def test_a_percentage_is_refused_as_a_share(study, share):
    with pytest.raises(jc.SpecificationError, match=f"{share} must be .*from 0 to"):
        getattr(jc.simulate, study)(50, **{share: 15})
