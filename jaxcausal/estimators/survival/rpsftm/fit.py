"""The results of a trial adjusted for switching."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError, one_of
from jaxcausal.estimators.survival.kaplan_meier import kaplan_meier, plot_curves
from jaxcausal.estimators.survival.rpsftm.model import RankPreserving
from jaxcausal.estimators.survival.score_tests import StepFit, require_finite
from jaxcausal.keywords import Numbers
from jaxcausal.nuisance.cox import fit_cox
from jaxcausal.results import inference, settings
from jaxcausal.results.analysis import Part
from jaxcausal.results.labels import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SwitchingRegime: TypeAlias = Literal["assigned", "never"]

AT_ONCE = 200  # values of psi in one call
REGIMES = {"assigned": "Survival had nobody switched", "never": "Survival had nobody been treated"}


class _ModelBasedScores(Model):
    """Notes the score and its log-rank or Cox variance at the first `count` values of psi."""

    smooth: ClassVar[bool] = False
    model: RankPreserving

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        def fill(i: Array, table: Array) -> Array:
            inner = solve.apart()
            pair = jnp.stack(self.model.statistic(inner, weights, sensitivity["psi"][i]))
            failed = sum(root.status for root in inner.roots.values())
            return table.at[:, i].set(jnp.where(failed, jnp.nan, pair))

        table = jax.lax.fori_loop(0, sensitivity["count"], fill, jnp.zeros((2, AT_ONCE)))
        solve.note("scores", table)
        return jnp.zeros(1)


class _HazardRatio(Model):
    """The arm's coefficient in a Cox model of the times had nobody switched."""

    smooth: ClassVar[bool] = False
    model: RankPreserving

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        model, name = self.model, "hazard ratio"
        psi = model.estimate(solve, weights, sensitivity)[0]
        ranking = model.ranking(psi, model.assigned, solve.uniform > 0)
        sets, columns = ranking.risk_sets(), model.columns(ranking)
        return fit_cox(solve, name, sets, columns, weights[ranking.order], structural=True)[:1]


class RPSFTMFit(StepFit):
    """A fitted rank preserving structural failure time model."""

    def z(self, psi: Numbers) -> np.ndarray | float:
        """The test statistic at a value of psi, or an array of it at several.

        It is positive when the experimental arm has more events than expected in T(0).
        """
        values = settings.floats("psi", psi)
        found = require_finite(self._z(self._parts[0], values.ravel()), psi)
        return found.reshape(values.shape)[()]

    def counterfactual(
        self, regime: SwitchingRegime = "never", psi: float | None = None
    ) -> pd.DataFrame:
        """Each subject's `arm`, recensored `time` and `event`, at the estimate or a given `psi`.

        The regime is "never" treated, or the "assigned" treatment throughout.
        """
        part, subjects = self._parts[0], self._analysis.subjects
        value = self._values[0] if psi is None else settings.floats("psi", psi)
        if np.ndim(value):
            raise SpecificationError(f"psi must be one number, not {psi!r}.")
        treated = part.model.assigned if one_of("regime", regime, REGIMES) == "assigned" else 0.0
        with computing():
            time, event = map(part.problem.fetch, part.model.times(value, treated))
        arm = pd.Index(subjects.arms).take(subjects.arm[part.members])
        return pd.DataFrame(
            {"arm": arm, "time": time, "event": event.astype(int)}, subjects.ids[part.members]
        )

    @property
    def recensoring(self) -> pd.DataFrame:
        """By arm: the `events` observed, and those `lost` to recensoring at the estimate."""
        table, part = self.counterfactual(), self._parts[0]
        events = part.problem.fetch(part.model.event).astype(int)
        table = table.assign(events=events, lost=events - table["event"])
        return table.groupby("arm")[["events", "lost"]].sum()

    def survival(self, regime: SwitchingRegime = "assigned") -> pd.DataFrame:
        """Kaplan-Meier curves of `counterfactual(regime)`, by arm.

        Under "never" the two curves should agree, which checks the model.
        """
        table = self.counterfactual(regime)
        table["weight"] = self._analysis.subjects.weights[self._parts[0].members]
        curves = {
            arm: kaplan_meier(*(rows[name].to_numpy() for name in ("time", "event", "weight")))
            for arm, rows in table.groupby("arm")
        }
        return pd.concat(curves, names=["arm"]).reset_index("arm").reset_index(drop=True)

    def plot_survival(self, regime: SwitchingRegime = "assigned", ax: Axes | None = None) -> Axes:
        """Draw `survival(regime)`."""
        return plot_curves(self.survival(regime), REGIMES[regime], ax)

    def hazard_ratio(
        self,
        level: float = 0.95,
        *,
        method: Literal["bootstrap", "itt"] = "bootstrap",
        draws: int = 500,
        seed: int = 0,
    ) -> pd.Series:
        """The hazard ratio of the experimental arm had nobody switched, with its interval.

        Both methods allow for the estimate of psi. "bootstrap" finds psi again in each replicate;
        "itt" gives the interval the p-value of the intention-to-treat test.
        """
        one_of("method", method, ("bootstrap", "itt"))
        reach, labels = inference.critical(level), [Label("log_hazard_ratio")]
        fit = self._derived(lambda part: part.derive(_HazardRatio(model=part.model), labels))
        estimate = fit.params.iloc[0]
        if method == "bootstrap":
            lower, upper = fit.bootstrap(draws, seed).conf_int(level).iloc[0]
        elif (z := abs(float(self.z(0.0)))) > 1e-8:
            lower, upper = estimate + np.array([-1, 1]) * reach * abs(estimate) / z
        else:
            raise IdentificationError("The intention-to-treat Z is 0: use method='bootstrap'.")
        values = np.exp([estimate, lower, upper])
        return pd.Series(values, ["estimate", "lower", "upper"], name="hazard_ratio")

    @property
    def _robust(self) -> bool:
        subjects = self._analysis.subjects
        weights = subjects.weights[self._parts[0].members]
        return subjects.sample.clusters is not None or bool(np.ptp(weights) > 0)

    def _scores(self, part: Part, values: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        if self._robust:
            return super()._scores(part, values)
        problem, found = part.problem.with_model(_ModelBasedScores(model=part.model)), []
        for first in range(0, len(values), AT_ONCE):
            chunk = values[first : first + AT_ONCE, 0]
            at = {"psi": np.resize(chunk, AT_ONCE), "count": np.int32(len(chunk))}
            pairs = problem.solve(at).notes["scores"].T[: len(chunk)]
            found += [(pair[:1], pair[1:, None]) for pair in pairs]
        return found

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        sections["Data"] += [
            f"[{show(arm)}] {lost} of {events} events are lost to recensoring"
            for arm, events, lost in self.recensoring.itertuples()
            if lost
        ]
        if self._robust:
            sections["Notes"].append("The test's variance allows for the weights and clusters.")
        return sections
