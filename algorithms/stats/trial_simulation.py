"""Simulated trials as tables of sessions, with known effects, for checking the models."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from smallvessel.algorithms.stats.design import PERSON


@dataclass(frozen=True)
class Trial:
    """Visits are about a year apart, and after each a share `dropout` of the people leave.

    The marker `y` rises by `slope` a year, and by `effect` more in the treated arm. Each site adds its
    offset, and multiplies the noise by its factor.
    """

    people: int = 60
    visits: int = 4
    dropout: float = 0.15
    slope: float = 1.0
    effect: float = 0.0
    level_sd: float = 3.0
    slope_sd: float = 0.7
    noise_sd: float = 0.5
    site_offsets: tuple[float, ...] = (0.0, 0.0, 0.0)
    site_noise: tuple[float, ...] = (1.0, 1.0, 1.0)

    def draw(self, rng: np.random.Generator) -> pd.DataFrame:
        stays = rng.random((self.people, self.visits)) >= self.dropout
        stays[:, 0] = True
        person, visit = np.nonzero(np.cumprod(stays, axis=1))
        years = visit + (visit > 0) * rng.uniform(-0.3, 0.3, len(visit))
        treated, site = person % 2, rng.integers(len(self.site_offsets), size=self.people)[person]
        level, own, age = rng.normal(size=(3, self.people))[:, person]
        slope = self.slope + self.effect * treated + self.slope_sd * (0.6 * level + 0.8 * own)
        noise = self.noise_sd * np.take(self.site_noise, site) * rng.normal(size=len(person))
        return pd.DataFrame(
            {
                PERSON: [f"sub-{number:04}" for number in person],
                "session_id": [f"ses-{number + 1}" for number in visit],
                "arm": np.take(["placebo", "treated"], treated),
                "site": [f"site{number}" for number in site],
                "age": 70 + 6 * age + years,
                "y": 20 + self.level_sd * level + slope * years + np.take(self.site_offsets, site) + noise,
            }
        )
