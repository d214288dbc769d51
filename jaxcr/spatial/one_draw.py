"""One draw of a spatial model's parameters, or one truth, on the host."""

import math
from typing import NamedTuple

import numpy as np

from jaxcr.individuals.covariates import log_shares
from jaxcr.parameters.arrays import Values
from jaxcr.spatial.detection import Rates, SpatialRateMap
from jaxcr.spatial.layout import SpatialLayout


class OneDraw(NamedTuple):
    layout: SpatialLayout
    rate_map: SpatialRateMap
    values: Values  # As users see them, with the fixed ones.
    vectors: Values  # Each formula's coefficients.

    @classmethod
    def of(cls, layout: SpatialLayout, rate_map: SpatialRateMap, values: Values) -> "OneDraw":
        vectors = {name: linear.vector(values) for name, linear in layout.predictors.items()}
        return cls(layout, rate_map, values, vectors)

    @property
    def density(self) -> np.ndarray:
        """In each kind of habitat, over the highest."""
        return np.exp(self.rates(np.zeros(0, dtype=int), {}).log_density)

    def rates(self, classes: np.ndarray, numbers: Values) -> Rates:
        """For animals of these classes, with these numbers."""
        return self.rate_map.rates(self.vectors, self.values.get("z"), classes, numbers, np)

    def of_each_class(self) -> tuple[Rates, np.ndarray]:
        """With typical numbers; and the classes' shares, which are equal if the model has none."""
        layout, count = self.layout, math.prod(self.layout.variables.sizes)
        numbers = {name: np.repeat(x, count) for name, x in layout.typical_numbers.items()}
        shares = np.full(count, 1 / count)
        if not layout.settings.empirical:
            shares = np.exp(log_shares(layout.variables.labels, self.values, np))
        return self.rates(np.arange(count), numbers), shares
