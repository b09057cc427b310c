"""Design matrices from formulaic, with its silent failures turned into errors."""

from __future__ import annotations

import abc
import ast
import contextlib
import dataclasses
import functools
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning

from jaxcausal.columns import Where, first
from jaxcausal.engine.devices import Hosts, for_blocks
from jaxcausal.errors import DataError, JaxCausalError, SpecificationError
from jaxcausal.formulas.expression import PLACEHOLDER, Expression
from jaxcausal.formulas.syntax import SUMMARY, Formula, compute, unrepeatable
from jaxcausal.formulas.transforms import FUNCTIONS
from jaxcausal.shared_state import own_filters
from jaxcausal.wording import counted

MOST_COLUMNS = 1500
_STATEFUL = re.compile(r"\b(bs|cr|cs|cc|poly|center|scale|standardize)\(")


def most_bytes() -> float:
    gigabytes = os.environ.get("JAXCAUSAL_MAX_DESIGN_GB")
    if gigabytes:
        return float(gigabytes) * 1e9
    try:
        return min(4e9, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 5)
    except (AttributeError, ValueError, OSError):
        return 4e9


def _width(factor: str, inputs: pd.DataFrame, expression: Expression) -> int:
    """About how many columns a factor gives, found without building them."""
    if factor in inputs:
        return inputs[factor].nunique() if inputs[factor].dtype == "category" else 1
    if factor.startswith("C("):
        argument = ast.unparse(ast.parse(factor, mode="eval").body.args[0])  # type: ignore[attr-defined]
        values = compute(dataclasses.replace(expression, code=argument), dict(inputs.items()))
        return len(pd.unique(np.ravel(values)))
    size = re.search(r"(?:df|degree)=(\d+)|^poly\([^,]*, *(\d+)", factor)
    return int(size[1] or size[2]) if size else 1


def _refuse_huge(formula: Formula, inputs: pd.DataFrame, cells: int) -> None:
    widths = {
        str(term): math.prod(_width(f.expr, inputs, formula.expression) for f in term.factors)
        for term in formula.terms
    }
    total, limit = sum(widths.values()), most_bytes()
    if total > MOST_COLUMNS or 8.0 * total * cells > limit:
        widest = max(widths, key=lambda term: widths[term])
        raise SpecificationError(
            f"The {formula.model} model would have about {counted(total, 'column')} and take "
            f"{8e-9 * total * cells:.2f} GB; the limit is {MOST_COLUMNS:,} columns and "
            f"{limit / 1e9:.2f} GB. The term {formula.expression.restore(widest)} alone gives "
            f"{widths[widest]:,}. Remove it if it is a mistake. JAXCAUSAL_MAX_DESIGN_GB raises the "
            "limit on size."
        )


@contextlib.contextmanager
def explained(formula: Formula) -> Iterator[None]:
    try:
        with own_filters(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except JaxCausalError:
        raise
    except DataMismatchWarning as warning:
        levels = re.search(r"\{.*\}", str(warning))
        raise DataError(
            f"The {formula.model} model {formula.text!r} meets a level that it does not know: "
            f"{levels[0] if levels else warning}. List every level, or merge the rare ones."
        ) from None
    except Exception as error:
        if isinstance(error.__cause__, JaxCausalError):  # from one of our transforms
            raise error.__cause__ from None
        raise SpecificationError(
            f"The {formula.model} model {formula.text!r} cannot be evaluated: "
            + formula.expression.explain(error)
        ) from error


def _agreed(formula: Formula, inputs: pd.DataFrame, hosts: Hosts) -> pd.DataFrame:
    """Rows from all hosts that fix the levels, and the knots if the formula has any."""
    if not _STATEFUL.search(formula.expression.code):
        factors = [f.expr for term in formula.terms for f in term.factors if f.expr[:2] == "C("]
        labelled = set(PLACEHOLDER.findall(" ".join(factors)))
        keys = [key for key in inputs if key in labelled or inputs[key].dtype == "category"]
        inputs = inputs.drop_duplicates(keys) if keys else inputs[:1]
    parts = hosts.gather(inputs)
    joined = pd.concat(parts, ignore_index=True)
    for key in inputs.select_dtypes("category"):
        if any(part[key].dtype != parts[0][key].dtype for part in parts):
            joined[key] = pd.Categorical(joined[key].astype(str))
    return joined


def _summarised(formula: Formula, inputs: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    """Each call such as x.mean() with its value here. formulaic does not hold these fixed."""

    def calls(node: ast.AST) -> Iterator[tuple[str, str]]:
        if isinstance(node, ast.Call) and (name := SUMMARY.fullmatch(_called(node))):
            yield name[1], ast.unparse(node)
        for child in ast.iter_child_nodes(node):
            if not isinstance(child, ast.keyword):  # a spline's knots are held fixed
                yield from calls(child)

    codes = [f.expr for term in formula.terms for f in term.factors if SUMMARY.search(f.expr)]
    return [
        (
            name,
            np.asarray(compute(dataclasses.replace(formula.expression, code=call), inputs), float),
        )
        for code in codes
        for name, call in calls(ast.parse(code.strip(), mode="eval"))
        if "axis" not in call
    ]


def _called(node: ast.Call) -> str:
    return ast.unparse(node.func).rpartition(".")[2] + "("


def _products(formula: Formula, inputs: pd.DataFrame) -> list[list[str]] | None:
    """Each term's factors, if all are plain numbers. To multiply those needs no formulaic."""
    numbers = {key for key, kind in inputs.dtypes.items() if kind == np.float64}
    products = [[] if str(x) == "1" else [f.expr for f in x.factors] for x in formula.terms]
    return products if all(map(numbers.issuperset, products)) else None


def _materialised(formula: Formula, inputs: pd.DataFrame) -> Any:
    spec = ModelSpec(formula=formula.terms, na_action="ignore", output="pandas")
    return spec.get_model_matrix(inputs, context=FUNCTIONS)


def _shown(formula: Formula, names: Iterable[str]) -> tuple[str, ...]:
    restored = map(formula.expression.restore, names)
    return tuple(name.replace(".0]", "]").replace("`", "") for name in restored)


@dataclasses.dataclass(frozen=True)
class Encoder(abc.ABC):
    """A formula whose levels and knots are fixed. Matrices are columns by rows."""

    formula: Formula
    names: tuple[str, ...]

    @staticmethod
    def learn(
        formula: Formula, inputs: pd.DataFrame, where: Where, hosts: Hosts, cells: int = 0
    ) -> tuple[Encoder, np.ndarray]:
        """Fix the levels and knots on these rows, and encode them."""
        encoder: Encoder
        if (products := _products(formula, inputs)) is not None:
            _refuse_huge(formula, inputs, max(cells, len(inputs)))
            names = _shown(formula, (":".join(factors) or "Intercept" for factors in products))
            encoder = ProductEncoder(formula, names, tuple(inputs))
            return encoder, encoder.matrix(inputs, where)
        sample = inputs if hosts.count == 1 else _agreed(formula, inputs, hosts)
        sample = sample.copy(deep=False)
        for key in sample.select_dtypes("category"):
            sample[key] = sample[key].cat.remove_unused_categories()
        with explained(formula):
            _refuse_huge(formula, sample, max(cells, len(inputs)))
            built = _materialised(formula, sample)
        names = _shown(formula, built.model_spec.column_names)
        encoder = LearnedEncoder(formula, names, built.model_spec, _summarised(formula, sample))
        if hosts.count > 1:
            return encoder, encoder.matrix(inputs, where)
        return encoder, encoder.checked(built, where)

    @property
    @abc.abstractmethod
    def spec(self) -> Any:
        """formulaic's specification of the columns."""

    @property
    def vanished(self) -> list[str]:
        """The terms that give no column, since a factor in them has one level on these rows."""
        return []

    def matrix(self, inputs: pd.DataFrame, where: Where) -> np.ndarray:
        with explained(self.formula):
            return self.checked(self.spec.get_model_matrix(inputs, context=FUNCTIONS), where)

    def checked(self, built: Any, where: Where) -> np.ndarray:
        columns = np.ascontiguousarray(np.asarray(built, dtype=float).T)
        for name, column in zip(self.names, columns, strict=True):
            if not np.isfinite(column).all():
                hint = " A lag is 0 before the start, so write lag(log(x)) for log(lag(x))."
                raise DataError(
                    f"The term {name} of the {self.formula.model} model is not finite for "
                    f"{where(first(~np.isfinite(column)))}. Change the term or correct the data."
                    + hint
                    * ("lag(" in name)
                )
        return columns


@dataclasses.dataclass(frozen=True)
class LearnedEncoder(Encoder):
    """For a formula with factors or transforms, which formulaic has fitted to some rows."""

    learned: ModelSpec
    summarised: list[tuple[str, np.ndarray]]  # what `_summarised` gave for those rows

    @property
    def spec(self) -> Any:
        return self.learned

    @property
    def vanished(self) -> list[str]:
        restore = self.formula.expression.restore
        return [restore(str(term)) for term, _, columns in self.spec.structure if not columns]

    def matrix(self, inputs: pd.DataFrame, where: Where) -> np.ndarray:
        again = _summarised(self.formula, inputs)
        for (name, was), (_, now) in zip(self.summarised, again, strict=True):
            if was.shape != now.shape or not np.allclose(was, now, rtol=1e-12, atol=0):
                raise unrepeatable(name, self.formula.model)
        return super().matrix(inputs, where)


@dataclasses.dataclass(frozen=True)
class ProductEncoder(Encoder):
    """For a formula whose terms only multiply numbers, so that there is nothing to learn."""

    inputs: tuple[str, ...]

    @functools.cached_property
    def spec(self) -> Any:
        return _materialised(self.formula, pd.DataFrame(0.0, [0], self.inputs)).model_spec

    def matrix(self, inputs: pd.DataFrame, where: Where) -> np.ndarray:
        if (terms := _products(self.formula, inputs)) is None:
            return super().matrix(inputs, where)
        products = [[inputs[name].to_numpy() for name in factors] for factors in terms]
        columns = np.empty((len(products), len(inputs)))

        def fill(own: slice) -> bool:
            with np.errstate(all="ignore"):
                for column, factors in zip(columns[:, own], products, strict=True):
                    column[:] = factors[0][own] if factors else 1.0
                    for factor in factors[1:]:
                        column *= factor[own]
            return bool(np.isfinite(columns[:, own]).all())

        is_finite = all(for_blocks(fill, (len(inputs), 1)))
        return columns if is_finite else self.checked(columns.T, where)
