import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.formulas import restricted
from jaxcausal.formulas.syntax import Formula, compute, parse_expression

FRAME = pd.DataFrame(
    {
        "id": np.repeat(np.arange(20), 2),
        "t": np.tile([0, 1], 20),
        "x": np.linspace(1, 5, 40),
        "z": np.cos(np.arange(40)),
        "g": np.repeat(["low", "high dose"], 20),
        "größe in cm": np.linspace(150, 190, 40),
        "y": 1.0,
    }
)
COHORT = jc.Panel(FRAME, outcome="y", id="id", time="t")._cohort(None)

FORMULAS = [
    "1",
    "0 + x + x:z",
    "(x + z + g)**2 - x:z",
    "x*z + g/x",
    "C(t) + C(g, Treatment('low')):x",
    "C(g, contr.sum, levels=['low', 'high dose'])",
    "C(where(x > 2, 'a', 'b'))",
    "I(x**2) + {z / (1 + x)} + I(x**(1/3)) + I(-x % 2)",
    "I((g == 'high dose') & ~(x < 2))",
    "log(x) + np.sqrt(x) + np.where(z > 0, x, 0) + np.clip(x, 2, 3)",
    "bs(x, df=4) + poly(z, 2) + I(scale(x)**2) + cr(z, knots=[-0.5, 0.5])",
    "lag(x, 1, fill=-1) + lag(cum(z > 0)) + baseline(g)",
    "`größe in cm` + log(Q('größe in cm'))",
    "x +\n  z",
]

# {file} stands for a file that must not come to exist.
WRITE = "np.savetxt('{file}', x)"
REFUSED = [
    WRITE,
    f"I({WRITE})",
    f"{{{WRITE}}}",
    f"lag({WRITE})",
    f"lag(x, {WRITE})",
    f"lag(x, fill={WRITE})",
    f"cum(baseline({WRITE}))",
    f"C({WRITE})",
    f"C(g, {WRITE})",
    f"C(g, Treatment({WRITE}))",
    f"C(g, levels=[{WRITE}])",
    f"bs(x, df={WRITE})",
    f"log(x, out={WRITE})",
    f"Q({WRITE})",
    f"`{WRITE}`",
    f'I(f"{{{WRITE}}}")',
    f"I([{WRITE} for x in [x]])",
    f"I((lambda: {WRITE})())",
    f"I((x := {WRITE}))",
    f"I(x if z else {WRITE})",
    f"I(x # )\n + {WRITE})",
    f"""scale(g == '"+{WRITE.replace("'", "")}+"')""",
    "I(x.to_csv('{file}'))",
    "I((x).to_csv('{file}'))",
    "I(`x`.to_csv('{file}'))",
    "I(x . to_csv ('{file}'))",
    "open('{file}', 'w')",
    "I((open)('{file}', 'w'))",
    "\uff4fpen('{file}', 'w')",
    "np.\uff53avetxt('{file}', x)",
    "np.\uff4cog(x)",
    "I(x.__class__)",
    "I(x[0])",
    "I(np)",
    "log(*x)",
    "hashed(g, levels=10)",
    "I(x + 9**9**9)",
    "I(x + I(99)**I(99))",
    "I(x + ((1 < 2) + (1 < 2))**99)",
    "I(x + (1 << 99))",
    "I(x**1000)",
    "I(g == 'a' * 999)",
    "I(g == '%999d' % 1)",
    "I(where(x > 0, g, g) * 999)",
    "I(where(x > 0, lag(g), 1) * 999)",
    "I([1] * 999)",
    "I(poly(x, 1) * x)",
    "poly(x, 999)",
    "bs(x, df=9**9)",
    "lag(x, 10000000000000000000000)",
    "(x + z + g + t)**50",
    "*".join(f"log(x + {k})" for k in range(14)),
    "I(" * 30 + "x" + ")" * 30,
    "x + " * 2000 + "x",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_ordinary_formulas_give_the_same_columns_when_restricted(text):
    free = COHORT.matrix(text, COHORT.present, "test")
    with restricted.restricted(["g"]):
        checked = COHORT.matrix(text, COHORT.present, "test")
    assert checked.names == free.names
    np.testing.assert_array_equal(checked.columns, free.columns)


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: ascii(text[:40]))
def test_anything_else_is_refused_before_it_is_evaluated(text, tmp_path):
    text = text.replace("{file}", (tmp_path / "canary").as_posix())
    with restricted.restricted(["g"]):
        with pytest.raises(jc.DataError):
            Formula.parse(text, list(FRAME), "test")
        if text.startswith(("I(", "np", "lag", "open")):
            with pytest.raises(jc.DataError) as caught:
                COHORT.numbers(text, COHORT.present, "test")
            assert "cannot be evaluated" not in str(caught.value)
    assert not list(tmp_path.iterdir())


def test_the_canary_is_live_outside_the_restricted_mode(tmp_path):
    with restricted.restricted():
        pass
    text = WRITE.format(file=(tmp_path / "canary").as_posix())
    compute(parse_expression(text, ["x"], "test"), {"_v0_": np.ones(2)})
    assert (tmp_path / "canary").exists()


def test_a_refusal_quotes_the_users_own_words():
    with (
        restricted.restricted(),
        pytest.raises(jc.SpecificationError, match=r"'x\.values'.*a plan"),
    ):
        Formula.parse("z + I(x.values)", list(FRAME), "test")


def test_exp10_is_ten_to_the_power():
    assert compute(parse_expression("exp10(x)", ["x"], "test"), {"_v0_": 2.0}) == 100
