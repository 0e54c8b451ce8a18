"""The unknowns of an equation, side by side in one vector of coefficients."""

from typing import Any

import numpy as np

from skbipde._typing import Array
from skbipde.estimators.checks import check_bounds
from skbipde.estimators.field import HiddenField
from skbipde.problem.equation import Slot, read_unknowns
from skbipde.problem.grid import Grid

_LEVELS_OF_U = 101


class Unknowns:
    """Each unknown is a `HiddenField`, over the grid or over `u_range`. Most are constant."""

    def __init__(self, equation: Any, grid: Grid, u_range: Any) -> None:
        self.slots = list(read_unknowns(equation, grid.n_dims).values())
        self.names = [name for slot in self.slots for name in slot.names]
        if not self.names:
            raise ValueError(
                f"The equation {equation} has 0 unknown coefficients. Mark one with "
                'Unknown("name").'
            )
        self.fields, limits = [], []
        for slot in self.slots:
            unknown = slot.unknown
            over = Grid(u_range, _LEVELS_OF_U) if unknown.of == "u" else grid
            self.fields.append(
                field := HiddenField(unknown.functions(), 0.0, bool(unknown.log), over)
            )
            lower, upper = check_bounds(unknown.bounds, slot.names)
            if slot.positive and not unknown.log and (unknown.basis is None or field.cells):
                if (upper <= 0).any():
                    raise ValueError(
                        f"bounds keep {unknown.name} at or below 0, but it must be positive."
                    )
                lower = lower.clip(0)
            limits.append((lower, upper))
        self.lower, self.upper = np.concatenate(limits, axis=1)
        #: Which unknowns cannot be negative.
        self.positive = np.array([slot.positive or bool(slot.unknown.log) for slot in self.slots])

    def choose(self, name: str | None) -> tuple[Slot, HiddenField]:
        """Return the unknown called `name`, or the only one that could be meant."""
        pairs = {s.unknown.name: (s, f) for s, f in zip(self.slots, self.fields, strict=True)}
        rich = [key for key, (s, _) in pairs.items() if s.unknown.basis is not None] or list(pairs)
        if name not in pairs and (name is not None or len(rich) > 1):
            raise ValueError(f"Say which unknown is meant, with name= one of {list(pairs)}.")
        return pairs[name or rich[0]]

    def uniform(self, values: Array) -> Array:
        """Return the coefficients (n, k) that give each unknown one value, within the bounds."""
        parts = [field.nearest(v) for field, v in zip(self.fields, values.T, strict=True)]
        return np.concatenate(parts, axis=1).clip(self.lower, self.upper)

    def metric(self, coef: Array, faint: Array) -> Array:
        """Measure changes relative to each unknown, or to its `faint` value where it vanishes."""
        metric = np.zeros((*coef.shape, coef.shape[1]))
        for slot, field, least in zip(self.slots, self.fields, faint, strict=True):
            own = coef[:, slot.columns]
            if field.log or (slot.positive and slot.unknown.basis is not None):
                block = field.metric(own)
            else:
                size = np.sqrt(((own @ field.gram) * own).sum(axis=1)) + least
                block = field.gram / size[:, None, None] ** 2
            metric[:, slot.columns, slot.columns] = block
        return metric

    def reach(self, coef: Array) -> Array:
        """Return the limits (n, 2, k) of one step."""
        reach = np.ones((len(coef), 2, coef.shape[1])) * np.array([[-np.inf], [np.inf]])
        for slot, field in zip(self.slots, self.fields, strict=True):
            if slot.positive or field.log:
                reach[:, :, slot.columns] = field.reach(coef[:, slot.columns])
        return reach
