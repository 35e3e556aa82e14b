"""What draws new outcomes for a model's own subjects."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np

from semicompreg._util._types import Floats
from semicompreg.fitter._predictions import F
from semicompreg.simulation._replicas import Replica


class Simulator(ABC, Generic[F]):
    def __init__(self, fitter: F) -> None:
        self.fitter = fitter

    @abstractmethod
    def replica(self, params: Floats, rng: np.random.Generator) -> Replica:
        """New outcomes for the same subjects."""

    def check_parametric(self) -> None:
        """Refuse a parametric bootstrap whose replicas would not be observed as the data were."""
