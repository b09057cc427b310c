"""Weights, numbers at risk and balance by period, for the models of start-stop rows."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import find
from jaxcausal.models.rowwise import Pieces
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.names import is_propensity
from jaxcausal.processes.process import BASELINE_STEPS, LOG_CHANCE, Process
from jaxcausal.processes.weights.closing import ClosingWeight
from jaxcausal.processes.weights.episode_restraint import Standing
from jaxcausal.processes.weights.time_varying import StabilisedWeight, StatedWeight
from jaxcausal.results.diagnostics.diagnostics import Diagnostics


def episode_diagnostics(parts: Sequence[Part]) -> Diagnostics:
    """The tables of every model that gives probabilities of treatment or of staying."""
    weights, balance = [], []
    for part in parts:
        stabilised = list(find(StabilisedWeight, part.model))
        numerators = {x.denominator.design.name: x.numerator for x in stabilised}
        numerators |= {
            x.denominator.entry.design.name: x.numerator.entry
            for x in stabilised
            if x.denominator.entry is not None and x.numerator is not None
        }
        hidden = {x.design.name for x in numerators.values() if x is not None} | {"numerator"}
        # Under phi3 the chance of staying is unknown for the lost, so balance is too.
        under_phi3 = any(x.selection is not None for x in find(LossModels, part.model))
        hidden |= {
            x.usual.design.name for x in find(StatedWeight, part.model) if x.usual is not None
        }
        cohort = part.cohort_as(Histories)
        sampling = cohort.subjects.weights
        for model in find(Process, part.model):
            name = model.design.name
            noted = LOG_CHANCE.of(name) in part.solution.notes
            if name in hidden or not noted or model.rows.kind == "dose":
                continue
            own_clock = any(x.denominator is model and x.origin is not None for x in stabilised)
            horizon = np.inf if own_clock else horizon_of(part, cohort)
            table = _pieces(part, model, numerators.get(name), horizon)
            table = _for_population(table, part, model)
            if not table["weighted"].any():  # the regime is settled before this model starts
                continue
            contrast = _is_decision(model) and _regime_chance(part, model) is None
            arm = {} if model.rows.arm is None else {"arm": model.rows.arm}
            regime = {} if part.regime is None else {"regime": part.regime}
            keys = arm | regime | {"model": model.rows.model}
            weights.append((keys, _weights(table)))
            if not (under_phi3 and model.rows.kind == "loss"):
                balance.append((keys, _balance(table, model, sampling, contrast)))
    return Diagnostics(_stacked(weights), _stacked(balance))


def horizon_of(part: Part, cohort: Histories) -> float:
    """When its weighted risk is read. A Cox model of the event rests on all of follow-up."""
    if not (isinstance(part.model, RiskModel) and hasattr(part.model, "over_time")):
        return np.inf
    return float(cohort.clock.times[int(part.model.last)])


def _for_population(pieces: pd.DataFrame, part: Part, model: Process) -> pd.DataFrame:
    """With how much each subject counts in the population, and what that does to their weight."""
    if not is_propensity(model.rows.model):
        return pieces.assign(population=1.0, standing=1.0)
    found = Standing.of(part.setup, part.solution, len(part.members))
    population, factor = (x[np.searchsorted(part.members, pieces["subject"])] for x in found)
    weighted = pieces["weighted"] & (factor > 0)
    return pieces.assign(population=population, standing=factor, weighted=weighted)


def _is_decision(model: Process) -> bool:
    """Whether it is about a choice made as a row starts, and not about leaving a state."""
    return model.rows.kind == "treatment" and model.risk_sets is None


def _regime_chance(part: Part, model: Process) -> np.ndarray | None:
    """For the weights of a risk, the regime's chance of each row's treatment: 0 once it is left."""
    if (weights := getattr(part.model, "over_time", None)) is None:
        return None
    size = len(model.rows.start)
    chance = np.zeros(size)
    chance[weights.pieces.row] = 1.0
    for factor in find(StatedWeight, weights.factors) if model.rows.kind == "treatment" else ():
        stated = np.asarray(factor.share * factor.stated)[:size]
        if factor.usual is not None:
            usual = np.exp(part.solution.notes[LOG_CHANCE.of(factor.usual.design.name)][0, :size])
            stated = stated + (1 - float(factor.share)) * usual
        chance *= np.where(np.asarray(factor.counted)[:size], stated, 1.0)
    return chance


def _pieces(part: Part, model: Process, numerator: Process | None, horizon: float) -> pd.DataFrame:
    """The rows at risk, cut at the periods, with the log chance of what happens on each piece.

    They end just before the `horizon`, since those who leave at that time are still at risk then.
    """
    rows = model.rows
    if _is_decision(model):
        window = np.searchsorted(rows.periods, rows.start, "right") - 1
        pieces = Pieces(np.arange(len(window)), window, rows.start, rows.stop)
    else:
        pieces = Pieces.of(rows.start, rows.stop, rows.periods[1:])
    pieces = Pieces(*(x[pieces.start < horizon] for x in pieces))
    is_cut, last = pieces.stop >= horizon, pieces.stop == rows.stop[pieces.row]
    as_row_starts = _is_decision(model) or (is_propensity(rows.model) and model.risk_sets is None)
    last = last | is_cut if as_row_starts else last & ~is_cut
    moment = np.where(is_cut, np.nextafter(horizon, -np.inf), pieces.stop)
    event = rows.happens[pieces.row] & last
    at_risk = rows.at_risk[pieces.row]
    at_entry = np.full(len(event), _is_decision(model))
    if model.risk_sets is not None and rows.kind == "treatment":
        # Someone who is off the reference from entry leaves as their first row starts.
        ends = np.asarray(model.risk_sets.leave)[: len(rows.start)]
        left = model.risk_sets.times[np.maximum(ends - 1, 0)]
        at_entry = (rows.happens & (left == rows.start))[pieces.row]
        last = np.where(at_entry, pieces.start == rows.start[pieces.row], last)
        event, at_risk = rows.happens[pieces.row] & last, at_risk & (last | ~at_entry)

    def log_chance(process: Process) -> np.ndarray:
        name, sets = process.design.name, process.risk_sets
        so_far = np.where(last, part.solution.notes[LOG_CHANCE.of(name)][0, pieces.row], 0.0)
        if sets is not None:
            hazard = np.append(0.0, np.cumsum(part.solution.notes[BASELINE_STEPS.of(name)]))
            run = hazard[np.searchsorted(sets.times, moment, "right")]
            run -= hazard[np.asarray(sets.enter)[pieces.row]]
            risk = np.exp(process.linear_predictor(part.solution.roots))[pieces.row]
            so_far = np.where(last, so_far, -risk * run)
        continues = pieces.start > rows.start[pieces.row]
        return so_far - np.roll(so_far, 1) * continues

    stays, weighted, regime = ~event, ~event | (rows.kind == "treatment"), np.zeros(len(event))
    if (wanted := _regime_chance(part, model)) is not None:
        follows, opens = wanted > 0, np.diff(rows.subject, prepend=-1) != 0
        reached = opens | np.roll(follows, 1) if is_propensity(rows.model) else follows
        at_risk = at_risk & reached[pieces.row]
        stays = weighted = follows[pieces.row] & (~event | at_entry)
        regime = np.log(np.where(follows, wanted, 1.0))[pieces.row]
    natural = np.zeros(len(rows.start), bool)  # a grace period leaves these rows' choices free
    for x in find(StabilisedWeight, part.model):
        if x.denominator is model and x.natural is not None:
            natural = np.asarray(x.natural)[: len(natural)]
    own = log_chance(model) * ~natural[pieces.row]
    for closing in find(ClosingWeight, part.model) if rows.kind == "treatment" else ():
        factors, late = closing.on_pieces(part.solution, model, pieces._replace(stop=moment), event)
        regime, at_risk = own + factors, at_risk & (pieces.start < closing.breaks[-1])
        stays = weighted = follows[pieces.row] & ~late
    table = {
        "row": pieces.row,
        "subject": rows.subject[pieces.row],
        "period": rows.periods[pieces.window],
        "event": event,
        "own": own,
        "numerator": regime if numerator is None else log_chance(numerator),
        "regime": regime,
        "stays": stays,
        "weighted": weighted,
    }
    return pd.DataFrame(table)[at_risk]


def _by_subject(pieces: pd.DataFrame) -> pd.DataFrame:
    """One line for each subject and period."""
    rules = {"row": "first", "event": "any", "stays": "all", "weighted": "all"}
    rules |= dict.fromkeys(("own", "numerator", "regime"), "sum")
    rules |= dict.fromkeys(("population", "standing"), "first")
    return pieces.groupby(["subject", "period"], as_index=False).agg(rules)


def _weights(pieces: pd.DataFrame) -> pd.DataFrame:
    lines = _by_subject(pieces)
    weighted = lines["weighted"]
    weight = np.exp((lines["numerator"] - lines["own"]).groupby(lines["subject"]).cumsum())
    weight *= lines["standing"]
    lines["weight"], lines["square"] = weight.where(weighted), weight.where(weighted) ** 2
    lines["chance"] = np.exp(lines["own"]).where(weighted)
    table = lines.groupby("period", as_index=False).agg(
        at_risk=("event", "size"),
        events=("event", "sum"),
        weighted=("weight", "count"),
        min_probability=("chance", "min"),
        mean_weight=("weight", "mean"),
        max_weight=("weight", "max"),
        effective_size=("square", "mean"),
    )
    table["effective_size"] = table.eval("weighted * mean_weight**2 / effective_size")
    return table.fillna(0.0)


def _balance(
    pieces: pd.DataFrame, model: Process, sampling: np.ndarray, contrast: bool
) -> pd.DataFrame:
    """A `contrast` of the treated with the untreated; otherwise those who stay against all."""
    lines = pieces if _is_decision(model) else _by_subject(pieces)
    event, own = lines["event"].to_numpy(), sampling[lines["subject"]]
    inverse = np.exp(-np.maximum(lines["own"].to_numpy(), -600))
    inverse, stays = inverse * np.exp(lines["regime"].to_numpy()), lines["stays"].to_numpy()
    index, periods = pd.factorize(lines["period"], sort=True)
    carried, at_entry = own * lines["standing"].to_numpy(), ~lines["subject"].duplicated()
    unweighted = np.where(at_entry, own, carried)
    population = np.where(at_entry, own * lines["population"], carried)

    def mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(index, values * weights) / np.bincount(index, weights)

    def difference(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if contrast:
            return mean(values, weights * event) - mean(values, weights * ~event)
        return mean(values, weights * stays) - mean(values, population)

    tables = []
    for term, column in _covariates(model).items():
        values = column[lines["row"]]
        with np.errstate(divide="ignore", invalid="ignore"):
            spread = np.sqrt(mean((values - mean(values, population)[index]) ** 2, population))
            spread[~(spread > 1e-9 * np.abs(values).max())] = np.nan
            before, after = (
                difference(values, x) / spread for x in (unweighted, carried * inverse)
            )
        table = {"period": periods, "term": term, "before": before, "after": after}
        tables.append(pd.DataFrame(table).dropna())
    return pd.concat(tables) if tables else pd.DataFrame()


def _covariates(model: Process) -> dict[str, np.ndarray]:
    """The centred columns of the model's formula, by term."""
    design = model.design
    kept = design.whitening.kept.copy()
    kept[: int(design.intercept)] = False
    transform = design.whitening.transform[np.ix_(kept, kept)]
    values = np.linalg.inv(transform).T @ np.asarray(design.columns)[kept]
    terms = [design.terms[design.intercepts + i] for i in np.flatnonzero(kept)]
    return dict(zip(terms, values, strict=True))


def _stacked(tables: list[tuple[dict[str, object], pd.DataFrame]]) -> pd.DataFrame:
    keyed = [x.assign(**keys)[[*keys, *x.columns]] for keys, x in tables if not x.empty]
    return pd.concat(keyed, ignore_index=True) if keyed else pd.DataFrame()
