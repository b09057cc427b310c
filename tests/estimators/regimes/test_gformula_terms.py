"""Formulas in compiled code give what formulaic gives on the observed rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.runtime import computing
from jaxcausal.estimators.regimes.gformula.terms.bases import SIMULATED_FUNCTIONS
from jaxcausal.estimators.regimes.gformula.terms.codebook import encoded
from jaxcausal.estimators.regimes.gformula.terms.design import design_of
from jaxcausal.estimators.regimes.gformula.terms.nodes import Evaluator, as_block, stacked
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator, giving_labels
from jaxcausal.formulas.expression import Column
from jaxcausal.processes.covariates.baseline import BaselineData

SUBJECTS, PERIODS = 60, 4
COVARIATES = ("x", "count", "grade", "site")


@pytest.fixture(scope="module")
def cohort():
    generator, size = np.random.default_rng(0), SUBJECTS * PERIODS
    frame = pd.DataFrame({"id": np.arange(size) // PERIODS, "time": np.arange(size) % PERIODS})
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    frame = frame.assign(
        x=generator.normal(size=size),
        count=generator.poisson(1, size),
        grade=pd.Categorical.from_codes(generator.integers(3, size=size), dtype=grades),
        site=generator.choice(list("pqr"), size),
        a=generator.choice(["drug", "none"], size),
        y=generator.normal(size=size),
        week=frame["time"] ** 2,
        age=generator.normal(1950, 9, SUBJECTS)[frame["id"]],
        sex=generator.choice(["f", "m", None], SUBJECTS)[frame["id"]],
        mass=np.where(frame["id"] % 5, frame["id"], np.nan),
    )
    return jc.Panel(frame, id="id", time="time", treatment="a", outcome="y")._cohort(None)


def translated(cohort, formula):
    """The encoder with its columns, and the translator with its blocks."""
    encoder, (matrix,) = cohort.matrices(formula, [(cohort.present, None)], "outcome")
    expression = encoder.formula.expression
    baseline = BaselineData.read(cohort, COVARIATES, expression.columns(), all_columns=False)
    labelled = giving_labels(cohort, (call.inner for call in expression.histories()))
    translator = Translator(baseline, [cohort.coding], labelled)
    for name in COVARIATES:
        translator.draws(name, None)
    return encoder, matrix.columns, translator, design_of(translator, encoder)


def on_rows(cohort, translator, blocks, **changed):
    """The design where every path repeats its subject's rows, as columns by subjects by periods."""
    order, given = translator.baseline.order, {"given a": cohort.coded}
    for name in COVARIATES:
        values = changed.get(name, cohort.rows.column(name))
        given[f"drawn {name}"] = cohort.spread(
            encoded(values, translator.variable(Column(name)).book)
        )

    def step(held, period):
        number, known = period
        known = known | translator.first | {"period": 1.0 * number, "period number": number}
        known |= {f"memory {i}": values[0] for i, values in enumerate(held)}
        value = Evaluator(
            jax.tree.map(jnp.asarray, translator.pool.constants), (1, 1, SUBJECTS), known
        )
        kept = (jnp.broadcast_to(value(x.kept), (1, 1, SUBJECTS))[0] for x in translator.memories)
        held = [jnp.concatenate([old[1:], new]) for old, new in zip(held, kept, strict=True)]
        return held, stacked([as_block(value(x)) for x in blocks], (1, 1, SUBJECTS))[:, 0, 0]

    def run(periods):
        pairs = zip(translator.memories, translator.starts, strict=True)
        return jax.lax.scan(step, [np.full((x.delay, SUBJECTS), y) for x, y in pairs], periods)[1]

    periods = np.arange(PERIODS, dtype=np.uint32), {key: x[order].T for key, x in given.items()}
    with computing():
        design = np.asarray(compiled(run, small=True)(periods))
    return design.transpose(1, 2, 0)[:, np.argsort(order)]


@pytest.mark.parametrize(
    "formula",
    [
        "x * count + I(x**2 - 1 / (count + 2)) + {count // 2 + -x % 3} + np.log1p(abs(x)) + 2:week",
        "I(x > 0) + I((x < 1) & ~(count == 0) | (time >= 2)) + I((x > 0) + (count > 1))"
        " + where(x > 1, count, minimum(x, 0.5)) + x.clip(0, 1) + count.isin([1, 3])",
        "grade * C(site, contr.sum) + C(count):x + C(time) + C(x > 0) + C(grade, contr.poly):a",
        "0 + site:x + I(grade > 'low') + site.isin(['p', 'r']) + where(x > 0, site, 'other')",
        "lag(x) + lag(count, 2, fill=1) + cum(x) + lag(cum(a == 'drug')) + baseline(site)"
        " + lag(grade) + I(lag(a) == 'drug') + cum(lag(x) * week) + lag(count, 9) + lag(age)",
        "fill(mass, 3) + missing(mass) + fill(sex, 'unknown') + missing(mass > 9)"
        " + fill(locf(mass), 0)",
        "bs(x, df=5) + bs(count, df=6, degree=1):a + poly(age, 3) + poly(x, 2, raw=True)"
        " + center(age) + I(scale(x)**2) + standardize(count) + cr(log(age), df=3)",
    ],
)
def test_columns_are_those_of_formulaic(cohort, formula):
    encoder, expected, translator, blocks = translated(cohort, formula)
    assert not translator.questions
    found = on_rows(cohort, translator, blocks)[-len(encoder.names) :]
    np.testing.assert_allclose(found.reshape(expected.shape), expected, atol=1e-11)


def test_splines_go_on_beyond_their_knots_as_stated(cohort):
    options = ("", ", extrapolation='extend'", ", extrapolation='zero'", ", degree=0")
    terms = [f"bs(x, df=4{x})" for x in options]
    terms += ["cr(x, df=4, constraints='center')", "cc(x, df=4)", "cr(x, 3, extrapolation='clip')"]
    encoder, _, translator, blocks = translated(cohort, " + ".join(terms))
    wider = 3 * cohort.rows.column("x")
    expected = encoder.spec.get_model_matrix(
        pd.DataFrame({"_v0_": wider}), context=SIMULATED_FUNCTIONS
    )
    found = on_rows(cohort, translator, blocks, x=wider)
    np.testing.assert_allclose(found.reshape(len(found), -1), np.asarray(expected).T, atol=1e-9)


def test_what_is_missing_or_unknown_is_not_a_number(cohort):
    _, _, translator, blocks = translated(cohort, "I(x > 0) + C(count)")
    blank = np.full(SUBJECTS * PERIODS, np.nan)
    assert np.isnan(
        on_rows(cohort, translator, blocks, x=blank, count=np.full_like(blank, 0.5))[1:]
    ).all()


@pytest.mark.parametrize(
    ("formula", "asked"),
    [("x + np.sinc(x)", 1), ("cum(x.round(1)) + C(np.digitize(x, [0, 1]))", 3), ("exp(x > 0)", 1)],
)
def test_only_the_part_that_needs_pandas_is_asked_of_it(cohort, formula, asked):
    _, _, translator, blocks = translated(cohort, formula)
    assert blocks and len(translator.questions) == asked


@pytest.mark.parametrize(
    "formula", ["np.sinc(scale(x))", "lag(x.gt(0).map({True: 'u', False: 'd'}))"]
)
def test_some_formulas_need_pandas_throughout(cohort, formula):
    assert translated(cohort, formula)[3] is None
