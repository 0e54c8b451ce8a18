"""Look at the training data once, to learn what inverting any such sample will take.

That is the scale of each unknown, the coarsest useful grid, and how long a stretch of the run can
be predicted from its start.
"""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.balance_fit import Balance
from skbipde.estimators.marquardt import minimise
from skbipde.inference import residuals
from skbipde.inference.curves import with_sketch
from skbipde.inference.samples import Rows
from skbipde.problem.terms import Advection, Convection, Derivative, Diffusion, Source
from skbipde.problem.unknown import Unknown

if TYPE_CHECKING:
    from skbipde.estimators.pde_model import PDEModel

_PILOTS, _STARTS, _FINALISTS = 5, 48, 3
_MAX_SEGMENTS, _SHORTEST_SEGMENT = 64, 3
_DRIFT = 0.2  # Of the signal. A guess that stays this near the data can be refined.


@dataclass(frozen=True)
class Plan:
    """What scouting found."""

    #: The range of u.
    u_range: tuple[float, float]
    #: For each unknown, a typical value and one whose effect is faint.
    typical: Array | None = None
    faint: Array | None = None
    #: The fewest points that hold a periodic run in one dimension, or 0 for the data's own.
    points: int = 0
    #: The places among the times where a run is cut, and starts afresh from the data.
    restarts: list[int] = field(default_factory=list)


def scout(model: "PDEModel", data: Rows) -> Plan:
    """Make a plan. The model follows it as it grows."""
    pilots = data[np.unique(np.linspace(0, len(data) - 1, _PILOTS).astype(int))]
    if model.params["loss"] != "mse":
        pilots = residuals.tame(pilots, model.neighbours)
    runs = model.filled(pilots)
    seen = np.r_[data[:: -(-data.size // 2**20)].ravel(), runs.ravel()]
    low, high = float(np.nanmin(seen)), float(np.nanmax(seen))
    plan = Plan((low, high if high > low else low + abs(low) + 1), points=_points(model, runs))
    model.follow(plan)

    rivals, size = _rivals(model, pilots[:1], _starts(model, runs))
    best, left, effect = weak_fit(model, Balance(model, pilots, 1e5), rivals[0], size)
    # The value that would account for all the change in u.
    whole = 1 / np.median(effect, axis=0).clip(1e-300)
    whole = np.minimum(whole, 10 * (size + np.abs(best).max(axis=0)))
    middle = int(np.abs((best - np.median(best, axis=0)) / whole).sum(axis=1).argmin())
    faint = whole * np.where(model.unknowns.positive, 1e-3, 0.3)
    model.follow(plan := replace(plan, typical=best[middle], faint=faint))

    coef = model.unknowns.uniform(best)
    rich = coef.shape[1] > best.shape[1]
    cuts = _restarts(
        model, pilots, model.guesses(pilots)[-1] if rich and model.grid.periodic else coef
    )
    # Where the weak form explains little it may have misled, and its rivals get a chance too.
    finalists = np.r_[best[[middle]], rivals[: len(rivals) * (left[middle] > 0.02)]]
    if (cuts and not rich) or len(finalists) > 1:
        best[middle] = _best_by_solving(model, pilots[[middle]], finalists, size)
        plan = replace(plan, typical=best[middle])
        if cuts and not rich:
            cuts = _restarts(model, pilots, model.unknowns.uniform(best))
    return replace(plan, restarts=cuts)


def _rivals(model: "PDEModel", pilot: Array, starts: Array) -> tuple[Array, Array]:
    """Fit the weak form from every start. Return a few unlike results and starts, best first.

    Also return the size of the best start.
    """
    unknowns, first = model.unknowns, np.zeros(len(starts), int)
    values, cost, _ = Balance(model, pilot, 1e4).fit(
        unknowns.uniform, starts, np.abs(starts), unknowns.positive, first, 15
    )
    # Among equal fits, the one nearest its start is the least likely to be a fluke.
    moved = np.abs(np.log(np.abs(values / starts) + 1e-9)).mean(axis=1)
    order = np.argsort(cost * (1 + 0.003 * moved) + 1e-12 * moved)
    values, starts = values[order], starts[order]
    kinds = np.sign(values) + 4 * np.round(np.log10(np.abs(values) + 1e-300))
    unlike = np.sort(np.unique(kinds, axis=0, return_index=True)[1])
    return np.r_[values[unlike[:_FINALISTS]], starts[:_FINALISTS]], np.abs(starts[0])


def weak_fit(model: "PDEModel", balance: Balance, start: Array, size: Array) -> tuple[Array, ...]:
    """Fit one value of each unknown to each run. Also return the misfits and sensitivities."""
    unknowns, runs = model.unknowns, np.arange(balance.count)
    values = np.tile(start, (len(runs), 1))
    values, left, effect = balance.fit(unknowns.uniform, values, size, unknowns.positive, runs, 8)
    balance.weighted = True
    values = balance.fit(unknowns.uniform, values, size, unknowns.positive, runs, 10)[0]
    # A diffusivity that the weak form would make negative is more likely just hard to see.
    return np.where(unknowns.positive, np.maximum(values, 1e-4 * size), values), left, effect


def _starts(model: "PDEModel", runs: Array) -> Array:
    """Try, for each unknown, every size that dimensional analysis allows."""
    length, time = np.diff(model.grid.domain).min() / 10, np.ptp(model.times)
    u, top = runs.std() or 1.0, np.abs(runs).max() or 1.0
    choices: dict[str, list[float]] = {}
    for term in model.equation.terms():
        if isinstance(term, Diffusion | Advection | Derivative):
            order = term.order if isinstance(term, Derivative) else 1 + isinstance(term, Diffusion)
            sizes = [length**order / time]
        elif isinstance(term, Convection | Source):
            sizes = [u / time if isinstance(term, Source) else length / time / u]
        else:
            sizes = [1 / time, 1.1 * top, runs.mean() + u / 3, 1.0, 1 / top, u / time]
            sizes += [1 / (top * time), 1 / (top**2 * time), length**2 / time]
        for value in term.coefficients().values():
            if isinstance(value, Unknown):
                choices.setdefault(value.name, sizes)
    sizes_by_unknown, rng = list(choices.values()), np.random.default_rng(0)
    if np.prod([float(len(each)) for each in sizes_by_unknown]) <= 2 * _STARTS:
        starts = np.array(list(product(*sizes_by_unknown)))
    else:
        odds = [0.7 ** np.arange(len(each)) for each in sizes_by_unknown]
        picks = [
            rng.choice(s, 2 * _STARTS, p=p / p.sum())
            for s, p in zip(sizes_by_unknown, odds, strict=True)
        ]
        starts = np.transpose(picks)
    starts = np.where(model.unknowns.positive, np.abs(starts), starts)
    for column, slot in zip(starts.T, model.unknowns.slots, strict=True):
        ends = model.lower[slot.columns.start], model.upper[slot.columns.start]
        if slot.unknown.basis is None and np.isfinite(ends).any():
            low, high = np.exp(ends) if slot.unknown.log else ends
            inside = low + np.abs(column) if np.isfinite(low) else high - np.abs(column)
            inside = (low + high) / 2 if np.isfinite(high - low) else inside
            column[...] = np.where((column > low) & (column < high), column, inside)
    return np.where(starts == 0, 1e-3 / time, starts)


def _points(model: "PDEModel", runs: Array) -> int:
    """Count the points that hold all of a periodic run's spectrum that stands above its noise."""
    if not model.grid.periodic or model.grid.n_dims > 1 or model.sensors is not None:
        return 0
    power = (np.abs(np.fft.rfft(runs)[..., 1:]) ** 2).mean(axis=(0, 1))
    floor = max(2 * np.median(power[-max(1, len(power) // 4) :]), 1e-9 * power.max())
    return int(4 * (np.flatnonzero(power > floor).max(initial=0) + 1))


def _restarts(model: "PDEModel", data: Array, coef: Array) -> list[int]:
    """Cut a run into the fewest segments along which the guess stays near the data."""
    count, drifts, cuts = len(model.times), [], []
    most = min(_MAX_SEGMENTS if model.grid.n_dims == 1 else 4, (count - 1) // _SHORTEST_SEGMENT)
    if not model.grid.periodic or most < 2:
        return []
    for segments in sorted({min(2**j, most) for j in range(7)}):
        cuts.append(np.linspace(0, count - 1, segments + 1).round().astype(int)[1:-1].tolist())
        # Repeats give every trial the same shapes, so that they share one compiled solver.
        model.cut(np.resize(cuts[-1], most - 1).tolist() if cuts[-1] else [])
        u = model.solve(with_sketch(model, data, coef), data, 0)
        miss = model.runs(u - data) / residuals.amplitude(data)[:, None, None]
        level = residuals.rms(miss.reshape(-1, miss.shape[2])).reshape(miss.shape[:2]) ** 2
        level = (level[:, 1:] + level[:, :-1]) / 2
        drift = np.sqrt((level.max(axis=1) - 1.5 * np.quantile(level, 0.1, axis=1)).clip(0))
        drifts.append(np.where(np.isnan(u).any(axis=1), np.inf, drift).max())
        if drifts[-1] < _DRIFT:
            return cuts[-1]
    chosen = cuts[int(np.argmax(np.array(drifts) <= 1.5 * min(drifts)))]
    model.cut(np.resize(chosen, most - 1).tolist() if chosen else [])
    return chosen


def _best_by_solving(model: "PDEModel", data: Array, starts: Array, size: Array) -> Array:
    """Improve each start through the coarsest solver, with sketched side conditions."""
    unknowns, decoder = model.unknowns, model.decoder(0)
    conditions = model.conditions(with_sketch(model, data, unknowns.uniform(starts[:1])), data, 0)
    seen = np.isfinite(data[0])

    def misses(points: Array, rows: Array) -> Array:
        (n, c, k), flat = points.shape, unknowns.uniform(points.reshape(-1, points.shape[2]))
        coef, same = flat.reshape(n, c, -1), np.repeat(conditions, n, axis=0)
        changes = (coef[:, 1:] - coef[:, :1]).reshape(n * k, -1)
        u = model.observed(decoder.solve(coef[:, 0], same), 0)
        still = np.broadcast_to(0.0, (n * k, same.shape[1]))
        slopes = decoder.differentiate(
            coef[:, 0], same, np.repeat(np.arange(n), k), 1e4 * changes, still
        )
        moves = np.pad(model.observed(slopes, 0).reshape(n, k, -1) / 1e4, ((0, 0), (1, 0), (0, 0)))
        return (u[:, None] + moves - data)[..., seen]

    values, cost, _ = minimise(misses, starts, size, unknowns.positive, 10)
    return values[np.argmin(cost)]
