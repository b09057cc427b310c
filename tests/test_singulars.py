import pytest

import jaxcausal as jc
from jaxcausal.singulars import in_singular


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 subjects in arm 'a' are lost", "1 subject in arm 'a' is lost"),
        ("Of the 1 subjects who leave, 1 events", "Of the 1 subject who leaves, 1 event"),
        ("1 rows (such as subject 3) have none", "1 row (such as subject 3) has none"),
        ("Column 'stage 1 events' is missing", None),
        ("21 rows, 0.1 periods and 1,001 subjects have", None),
    ],
)
def test_a_count_of_one_takes_the_singular(text, expected):
    assert in_singular(text) == (expected or text)


def test_an_error_speaks_of_one_subject():
    study = jc.simulate.equivalence_trial(50, periods=1)
    study.frame.loc[0, "y"] = None
    with pytest.raises(jc.DataError, match=r"^1 subject in arm '\w+' is lost"):
        jc.SNMM(propensity="x").fit(study.data())
