"""The verdicts against a margin, for every result that has intervals."""

from __future__ import annotations

import abc

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.decisions.non_inferiority import NonInferiority
from jaxcausal.results.equivalence import NON_INFERIORITY_ALPHA, Equivalence, Rule, one_limit
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.meanings import Meanings, main_parameter, with_role


class Verdicts(abc.ABC):
    """A result supplies the meanings of its labels, and the interval that decides for each."""

    _meanings: Meanings

    @abc.abstractmethod
    def _deciding_interval(self, name: str, rule: Rule) -> Interval:
        """The parameter's interval. It raises an error if that cannot decide by this rule."""

    @property
    def _reading(self) -> str:
        """Sentences that say at what time the estimates are read, if that is in doubt."""
        return ""

    def equivalence(
        self,
        margin: Margin,
        parameter: str | None = None,
        *,
        alpha: float | None = None,
        better: Better | None = None,
    ) -> Equivalence:
        """Two one-sided tests that a difference lies within the margin, and non-inferiority.

        Args:
            margin: A positive number or a pair of limits; for a ratio, 1.25 means (1 / 1.25, 1.25).
                A pair with one infinite limit tests non-inferiority alone. Unless the margin is
                symmetric, the data must name their control.
            parameter: Needed if there are several differences.
            alpha: The size of each test. By default 0.05 for equivalence, and 0.025 for
                non-inferiority.
            better: Which direction of the parameter favours the new arm. By default it follows from
                the data's `better`. Non-inferiority needs one of them, and the data's control.
        """
        name = self._judged(parameter)
        meaning = self._meanings[name]
        rule = Rule.of(name, meaning, margin, alpha, better)
        return Equivalence.test(name, self._deciding_interval(name, rule), rule, meaning)

    def non_inferiority(
        self,
        margin: float,
        parameter: str | None = None,
        *,
        better: Better | None = None,
        alpha: float = NON_INFERIORITY_ALPHA,
    ) -> NonInferiority:
        """The one-sided test that the new treatment is worse by less than the margin, if at all.

        Args:
            margin: A positive distance from no effect. For a ratio it is a factor: 1.3 puts the
                limit at 1.3 if a lower ratio is better, and at 1 / 1.3 if a higher one is.
            parameter: Needed if there are several differences.
            better: Which direction of the parameter favours the new arm. By default it follows from
                the data's `better`. The data must also name their control.
            alpha: The size of the test. The default goes with the two-sided 95% interval.
        """
        name = self._judged(parameter)
        meaning = self._meanings[name]
        limits = one_limit(name, meaning, margin, better)
        return NonInferiority.of(
            self.equivalence(limits, name, alpha=alpha, better=better), meaning, self._reading
        )

    def _judged(self, parameter: str | None) -> str:
        several = len(self._meanings) > 1 and len(with_role(self._meanings, "difference")) != 1
        if parameter is None and several:
            raise SpecificationError(
                "This fit has no single `difference`: give two arms, or name the parameter to "
                f"test. Available: {', '.join(self._meanings)}."
            )
        return main_parameter(self._meanings, parameter)
