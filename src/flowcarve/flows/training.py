"""Training of many flows under a Lightning Trainer.

Flows with the same architecture and recipe train together as a stack, which is one module with a
row of parameters for each flow.
"""

import logging
import signal
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from tempfile import TemporaryDirectory

import numpy as np
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from flowcarve.core.arrays import stream
from flowcarve.flows.flow import Flow, Scaling, as_stack, one_thread
from flowcarve.flows.module import Batch, FlowStack
from flowcarve.flows.recipes import Recipe
from flowcarve.flows.stack import Architecture
from flowcarve.sampling.samples import Samples

STACK_VALUES = 24_000  # flows x batch x features in a stack; more than this spills out of cache


@dataclass(frozen=True)
class TrainingSet:
    """All that is needed to train one flow.

    Attributes:
        samples: The draws, for training and validation.
        recipe: The settings of the training.
        seed: The seed of the starting parameters.
        architecture: An architecture to use in place of the recipe's.
    """

    samples: Samples
    recipe: Recipe
    seed: int
    architecture: Architecture | None = None  # in place of the recipe's


class Minibatches:
    """The `recipe.steps` batches of one training run.

    The draws are reshuffled on each pass, in an order that no other flow in the stack affects.
    """

    def __init__(self, data: Batch, recipe: Recipe) -> None:
        self.data = data
        self.recipe = recipe

    def __len__(self) -> int:
        return self.recipe.steps

    def __iter__(self) -> Iterator[Batch]:
        x, whitened_parameter = self.data
        rng = stream("minibatches")
        count = x.shape[2]
        size = min(self.recipe.batch, count)
        for step in range(self.recipe.steps):
            start = step % (count // size) * size
            if start == 0 and size < count:
                order = torch.from_numpy(rng.permutation(count))
                x = x[:, :, order]
                whitened_parameter = whitened_parameter[:, :, order]
            yield x[:, :, start : start + size], whitened_parameter[:, :, start : start + size]


def train(sets: Sequence[TrainingSet], accelerator: str = "cpu") -> list[Flow]:
    """Return a trained flow for each set, with the parameters of its least validation loss."""
    groups: dict[tuple[Architecture, Recipe], list[int]] = defaultdict(list)
    for i, training_set in enumerate(sets):
        samples = training_set.samples
        shape = samples.statistic.shape[1], samples.whitened_parameter.shape[1]
        architecture = training_set.architecture
        if architecture is None:
            architecture = Architecture.of(training_set.recipe, *shape)
        groups[architecture, training_set.recipe].append(i)
    flows: dict[int, Flow] = {}
    for (architecture, recipe), members in groups.items():
        load = len(members) * recipe.batch * (architecture.features - architecture.kept)
        stacks_needed = -(-load // STACK_VALUES)  # rounded up
        for stack in np.array_split(members, min(len(members), stacks_needed)):
            trained = _train_stack(architecture, recipe, [sets[i] for i in stack], accelerator)
            flows.update(zip(stack, trained, strict=True))
    return [flows[i] for i in range(len(sets))]


def _train_stack(
    architecture: Architecture, recipe: Recipe, sets: list[TrainingSet], accelerator: str
) -> list[Flow]:
    """Return a flow for each set, all trained together in one stack."""
    trains, validations, _ = zip(*(each.samples.split(recipe) for each in sets), strict=True)
    scalings = [Scaling.fit(part, recipe) for part in trains]
    initial = np.stack([architecture.initial(stream(each.seed, "weights")) for each in sets])
    module = FlowStack(architecture, recipe, torch.from_numpy(initial))
    with one_thread(), _quiet(), callers_signals() as signals, TemporaryDirectory() as root:
        trainer = Trainer(
            accelerator=accelerator,
            devices=1,
            max_epochs=1,
            val_check_interval=min(recipe.check_every, recipe.steps),
            num_sanity_val_steps=1,  # scores the identity map, as step 0
            plugins=[LightningEnvironment()],  # or Lightning takes over inside a SLURM job
            callbacks=[signals],
            default_root_dir=root,
            logger=False,
            enable_checkpointing=False,  # FlowStack keeps one for each flow
            enable_progress_bar=False,
            enable_model_summary=False,
            inference_mode=False,
        )
        batches = Minibatches(_stack_data(trains, scalings, recipe.samples), recipe)
        one_batch = replace(recipe, steps=1, batch=recipe.validation)
        checks = Minibatches(_stack_data(validations, scalings, one_batch.batch), one_batch)
        trainer.fit(module, batches, checks)
    best = module.best.cpu().numpy()
    return [
        Flow(architecture, scaling, best[i], module.history(i))
        for i, scaling in enumerate(scalings)
    ]


def _stack_data(parts: Sequence[Samples], scalings: list[Scaling], size: int) -> Batch:
    """Return the flows' scaled data, stacked. A flow with fewer than `size` draws repeats them."""
    statistics = []
    whitened_parameters = []
    for part, scaling in zip(parts, scalings, strict=True):
        rows = np.arange(size) % len(part.statistic)
        statistics.append(as_stack(scaling.statistic(part.statistic)[rows]))
        whitened_parameters.append(
            as_stack(scaling.whitened_parameter(part.whitened_parameter)[rows])
        )
    return torch.cat(statistics), torch.cat(whitened_parameters)


@contextmanager
def _quiet() -> Iterator[None]:
    """Suppress Lightning's start-up notes and warnings inside the block."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="(pytorch_lightning|lightning_fabric).*")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class CallersSignals(Callback):
    """A callback that restores the caller's signal handlers once the Trainer has replaced them.

    The Trainer's handlers would turn SIGTERM into an exit with status 0, and leave Ctrl-C ignored
    after its first use.
    """

    def __init__(self) -> None:
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if in_main else ()
        self.handlers = {number: signal.getsignal(number) for number in numbers}

    def restore(self) -> None:
        """Install the handlers that were in place when this callback was made."""
        for number, handler in self.handlers.items():
            if handler is not None:
                signal.signal(number, handler)

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Restore the handlers, and pass on any SIGTERM that Lightning has caught."""
        self.restore()
        if trainer.received_sigterm:  # in the moment that Lightning's handler was in place
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def callers_signals() -> Iterator[CallersSignals]:
    """Yield a `CallersSignals` to give to a Trainer that is fitted inside the block.

    Lightning turns Ctrl-C into an exit. This raises it as a KeyboardInterrupt again.
    """
    signals = CallersSignals()
    try:
        yield signals
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        signals.restore()
