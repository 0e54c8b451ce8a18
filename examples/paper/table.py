"""The rows of the comparison, and the mark that each must meet."""

from dataclasses import dataclass

import numpy as np

HEADER = f"  {'':46}{'paper':>20}{'ours':>20}{'limit':>16}"


@dataclass
class Row:
    name: str
    paper: object
    ours: object
    met: bool | None
    limit: object = None
    style: str = ".2g"

    @property
    def missed(self):
        return self.met is not None and not self.met

    def __str__(self):
        def cell(values, style):
            return "-" if values is None else ", ".join(f"{v:{style}}" for v in np.ravel(values))

        return (
            f"  {self.name:46}{cell(self.paper, self.style):>20}{cell(self.ours, self.style):>20}"
            f"{cell(self.limit, self.style):>16}{'  MISSED' if self.missed else ''}"
        )


def clean_error(name, paper, ours):
    """An error on clean data must be no larger than the paper's."""
    return Row(name, paper, ours, bool(np.all(np.abs(ours) <= np.abs(paper))))


def clean_r2(name, paper, ours):
    """An R² on clean data must be no smaller than the paper's."""
    return Row(name, paper, ours, bool(np.all(ours >= np.array(paper))), style=".6f")


def noisy_error(name, paper, ours, limit):
    """An RMS error under noise must be within 1.5 times the Cramér-Rao bound."""
    return Row(name, paper, ours, bool(ours <= 1.5 * limit), limit, ".3g")


def noisy_r2(name, paper, ours, limit):
    """An R² under noise must be within 0.03 of the best possible."""
    return Row(name, paper, ours, bool(np.all(ours >= limit - 0.03)), limit, ".3f")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
