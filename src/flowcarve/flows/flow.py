"""One trained transport map, on NumPy arrays: statistics u (batch, d), contexts c (batch, k).

With z = pull(u, c), the selective density is q(u | c) = normal(z) |det dz/du| (the paper's
section 3.3).
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from flowcarve.core.arrays import Floats, Rng, batches
from flowcarve.core.file_format import stored
from flowcarve.flows.history import History
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.stack import Architecture
from flowcarve.sampling.samples import Samples

CHUNK = 8_192
_TORCH = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Fastest at these sizes, and the same numbers on any core count. The setting is global."""
    with _TORCH:
        threads = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)


@stored("Scaling")
@dataclass(frozen=True)
class Scaling:
    """The fixed affine maps in front of the flow. The pre-selection reference needs none."""

    mean: Floats
    scale: Floats
    parameter_mean: Floats
    parameter_scale: Floats

    @classmethod
    def fit(cls, train: Samples, recipe: Recipe) -> "Scaling":
        u, c = train.statistic.astype(float), train.whitened_parameter.astype(float)
        if recipe.reference == "preselection":
            d, k = u.shape[1], c.shape[1]
            return cls(np.zeros(d), np.ones(d), np.zeros(k), np.ones(k))
        return cls(u.mean(axis=0), np.maximum(u.std(axis=0), 1e-6), c.mean(axis=0), c.std(axis=0))

    def statistic(self, u: Floats) -> Floats:
        return (u - self.mean) / self.scale

    def whitened_parameter(self, whitened_parameter: Floats) -> Floats:
        return (whitened_parameter - self.parameter_mean) / self.parameter_scale


def as_stack(rows: Floats) -> torch.Tensor:
    return torch.from_numpy(np.ascontiguousarray(rows.T, dtype=np.float32))[None]


@stored("Flow")
@dataclass(frozen=True)
class Flow:
    architecture: Architecture
    scaling: Scaling
    parameters: Floats
    history: History

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Flow":
        """The inverse of `dataclasses.asdict`."""
        architecture, scaling = Architecture(**fields["architecture"]), Scaling(**fields["scaling"])
        return cls(architecture, scaling, fields["parameters"], History(**fields["history"]))

    def pull(self, u: Floats, whitened_parameter: Floats) -> tuple[Floats, Floats]:
        """The pullback, centred so that it is N(0, I), and its log-determinant."""
        z, log_determinant = self._apply(self.scaling.statistic(u), whitened_parameter, False)
        return z - self._mean(whitened_parameter), log_determinant - np.log(
            self.scaling.scale
        ).sum()

    def push(self, z: Floats, whitened_parameter: Floats) -> tuple[Floats, Floats]:
        """The inverse of `pull`."""
        x, log_determinant = self._apply(
            z + self._mean(whitened_parameter), whitened_parameter, True
        )
        u = x * self.scaling.scale + self.scaling.mean
        return u, log_determinant + np.log(self.scaling.scale).sum()

    def lengths(self, u: Floats, whitened_parameter: Floats) -> Floats:
        """The pullbacks' squared lengths, which are chi-squared if the flow is right."""
        return (self.pull(u, whitened_parameter)[0] ** 2).sum(axis=1)

    def log_density(self, u: Floats, whitened_parameter: Floats) -> Floats:
        """The selective density: the paper's equation for q*."""
        z, log_determinant = self.pull(u, whitened_parameter)
        return log_determinant - 0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1)

    def sample(self, whitened_parameter: Floats, rng: Rng) -> Floats:
        z = rng.standard_normal((len(whitened_parameter), self.architecture.features))
        return self.push(z, whitened_parameter)[0]

    def _mean(self, whitened_parameter: Floats) -> Floats:
        return np.asarray(self.architecture.reference_mean(torch.tensor(whitened_parameter)))

    def _apply(self, x: Floats, whitened_parameter: Floats, inverse: bool) -> tuple[Floats, Floats]:
        transform = self.architecture.push if inverse else self.architecture.pull
        parameters, whitened_parameter = (
            torch.tensor(self.parameters)[None],
            self.scaling.whitened_parameter(whitened_parameter),
        )
        with one_thread(), torch.inference_mode():
            chunks = (map(as_stack, batches(rows, CHUNK)) for rows in (x, whitened_parameter))
            images, slopes = zip(*map(partial(transform, parameters), *chunks), strict=True)
            image, log_determinant = torch.cat(images, dim=-1)[0], torch.cat(slopes, dim=-1)[0]
        return image.numpy().T.astype(float), log_determinant.numpy().astype(float)


STORED = (Flow, Architecture, Scaling, History)
