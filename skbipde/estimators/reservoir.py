"""What `partial_fit` keeps of earlier batches, so that the encoder does not forget them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from skbipde._typing import Array

_MOST, _VALUES = 256, 2**20


@dataclass(frozen=True)
class Reservoir:
    """A uniform draw of flat `samples` from all that have been `seen`, in so many `batches`."""

    samples: Array
    #: Whether those are all that the encoder has learned from, with no `fit` before them.
    complete: bool
    seen: int = 0
    batches: int = 0

    def extended(self, data: Array, rng: np.random.Generator) -> Self:
        """Return the reservoir after one more batch."""
        seen = self.seen + len(data)
        size = min(seen, _MOST, max(8, _VALUES // data.shape[1]))
        new = int((rng.choice(seen, size, replace=False) < len(data)).sum())
        old = rng.choice(len(self.samples), size - new, replace=False)
        samples = np.r_[self.samples[old], data[rng.choice(len(data), new, replace=False)]]
        return replace(self, samples=samples, seen=seen, batches=self.batches + 1)
