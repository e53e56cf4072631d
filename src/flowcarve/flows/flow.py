"""A trained normalising flow, with an interface of NumPy arrays.

The flow maps statistics u, of shape (batch, d), to standard normals z, given whitened parameters c,
of shape (batch, k). Those are theta in the coordinates of `models.base`. With z = pull(u, c), which
is called the pullback, the selective density is q(u | c) = normal(z) |det dz/du| (the paper's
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

from flowcarve.core import storage
from flowcarve.core.arrays import Floats, Rng, batches
from flowcarve.core.file_format import from_record, record_fields, stored
from flowcarve.core.storage import PathLike
from flowcarve.flows.history import History
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.stack import Architecture
from flowcarve.sampling.samples import Samples

CHUNK = 8_192  # rows that pass through a network at once
_TORCH = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on one thread inside the block.

    That is fastest at these sizes, and gives the same numbers on any count of cores. The setting is
    global, so the block holds a lock.
    """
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
    """The fixed affine maps that standardise a flow's inputs.

    Attributes:
        mean: What is subtracted from the statistic.
        scale: What the statistic is then divided by.
        parameter_mean: What is subtracted from the whitened parameter.
        parameter_scale: What the whitened parameter is then divided by.
    """

    mean: Floats
    scale: Floats
    parameter_mean: Floats
    parameter_scale: Floats

    @classmethod
    def fit(cls, train: Samples, recipe: Recipe) -> "Scaling":
        """Return the training draws' scaling, or the identity for the pre-selection reference."""
        u = train.statistic.astype(float)
        c = train.whitened_parameter.astype(float)
        if recipe.reference == "preselection":
            d, k = u.shape[1], c.shape[1]
            return cls(np.zeros(d), np.ones(d), np.zeros(k), np.ones(k))
        return cls(u.mean(axis=0), np.maximum(u.std(axis=0), 1e-6), c.mean(axis=0), c.std(axis=0))

    def statistic(self, u: Floats) -> Floats:
        """Return the statistics, standardised."""
        return (u - self.mean) / self.scale

    def whitened_parameter(self, whitened_parameter: Floats) -> Floats:
        """Return the whitened parameters, standardised."""
        return (whitened_parameter - self.parameter_mean) / self.parameter_scale


def as_stack(rows: Floats) -> torch.Tensor:
    """Return rows (batch, features) as a single-precision tensor of shape (1, features, batch)."""
    return torch.from_numpy(np.ascontiguousarray(rows.T, dtype=np.float32))[None]


@stored("Flow")
@dataclass(frozen=True)
class Flow:
    """A trained flow.

    Attributes:
        architecture: The form of its networks.
        scaling: The standardisation of its inputs.
        parameters: All the networks' weights and biases, as one vector.
        history: The record of its training.
    """

    architecture: Architecture
    scaling: Scaling
    parameters: Floats
    history: History

    def to_fields(self) -> dict[str, Any]:
        """Return the flow as plain values under their stored names, which load without torch."""
        return {
            "architecture": record_fields(self.architecture),
            "scaling": record_fields(self.scaling),
            "parameters": self.parameters,
            "history": record_fields(self.history),
        }

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> "Flow":
        """Return the flow that `to_fields` turned into these values."""
        return cls(
            from_record(Architecture, fields["architecture"]),
            from_record(Scaling, fields["scaling"]),
            fields["parameters"],
            from_record(History, fields["history"]),
        )

    def pull(self, u: Floats, whitened_parameter: Floats) -> tuple[Floats, Floats]:
        """Return the pullback of u, centred so that it is N(0, I), and log |det dz/du|."""
        z, log_determinant = self._apply(self.scaling.statistic(u), whitened_parameter, False)
        centred = z - self._mean(whitened_parameter)
        return centred, log_determinant - np.log(self.scaling.scale).sum()

    def push(self, z: Floats, whitened_parameter: Floats) -> tuple[Floats, Floats]:
        """Return the statistic whose pullback is z, and log |det du/dz|."""
        uncentred = z + self._mean(whitened_parameter)
        x, log_determinant = self._apply(uncentred, whitened_parameter, True)
        u = x * self.scaling.scale + self.scaling.mean
        return u, log_determinant + np.log(self.scaling.scale).sum()

    def lengths(self, u: Floats, whitened_parameter: Floats) -> Floats:
        """Return the pullbacks' squared lengths, which are chi-squared if the flow is right."""
        return (self.pull(u, whitened_parameter)[0] ** 2).sum(axis=1)

    def log_density(self, u: Floats, whitened_parameter: Floats) -> Floats:
        """Return the log of the selective density of u, which the paper calls q*."""
        z, log_determinant = self.pull(u, whitened_parameter)
        return log_determinant - 0.5 * (z**2 + np.log(2 * np.pi)).sum(axis=1)

    def sample(self, whitened_parameter: Floats, rng: Rng) -> Floats:
        """Return one draw of the statistic for each row of whitened parameters."""
        z = rng.standard_normal((len(whitened_parameter), self.architecture.features))
        return self.push(z, whitened_parameter)[0]

    def _mean(self, whitened_parameter: Floats) -> Floats:
        """Return the mean of the normal reference law that the networks map to."""
        return np.asarray(self.architecture.reference_mean(torch.tensor(whitened_parameter)))

    def _apply(self, x: Floats, whitened_parameter: Floats, inverse: bool) -> tuple[Floats, Floats]:
        """Return the image of x under the networks or their inverse, and the log-determinant."""
        transform = self.architecture.push if inverse else self.architecture.pull
        parameters = torch.tensor(self.parameters)[None]
        whitened_parameter = self.scaling.whitened_parameter(whitened_parameter)
        with one_thread(), torch.inference_mode():
            chunks = (map(as_stack, batches(rows, CHUNK)) for rows in (x, whitened_parameter))
            images, log_determinants = zip(
                *map(partial(transform, parameters), *chunks), strict=True
            )
            image = torch.cat(images, dim=-1)[0]
            log_determinant = torch.cat(log_determinants, dim=-1)[0]
        return image.numpy().T.astype(float), log_determinant.numpy().astype(float)


# The classes that `storage.load` needs in order to rebuild a flow.
STORED = (Flow, Architecture, Scaling, History)


def save_flow(path: PathLike, flow: Flow) -> None:
    """Write a flow to a file of its own."""
    storage.save(path, "flow", flow)


def load_flow(path: PathLike) -> Flow:
    """Return the flow in a `flow.zip` that is attached to an MLflow run.

    Its parameters are those of the checkpoint with the least validation loss.
    """
    flow: Flow = storage.load(path, "flow", *STORED)
    return flow
