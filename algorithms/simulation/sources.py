"""The heads that a stage is trained and validated on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from smallvessel.algorithms.simulation.phantom import Phantom

PhantomMaker = Callable[[np.random.Generator], Phantom]


@dataclass(frozen=True)
class Sources:
    """Where phantoms come from. Each group of heads is drawn from with its weight."""

    training: Sequence[tuple[float, Sequence[PhantomMaker]]]
    validation: Sequence[PhantomMaker]

    def draw(self, rng: np.random.Generator) -> Phantom:
        """A new phantom of a random training head."""
        weights = np.array([weight for weight, _ in self.training])
        _, group = self.training[rng.choice(len(weights), p=weights / weights.sum())]
        return group[int(rng.integers(len(group)))](rng)
