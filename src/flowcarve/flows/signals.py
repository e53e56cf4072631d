"""Keep Lightning from changing what SIGTERM and Ctrl-C mean.

It would turn SIGTERM into an exit with status 0, and Ctrl-C into SystemExit(1), after which Ctrl-C
stays ignored.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pytorch_lightning import Callback, LightningModule, Trainer


class CallersSignals(Callback):
    """Puts the caller's handlers back as soon as the Trainer has installed its own."""

    def __init__(self) -> None:
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGINT) if in_main else ()
        self.handlers = {number: signal.getsignal(number) for number in numbers}

    def restore(self) -> None:
        for number, handler in self.handlers.items():
            if handler is not None:
                signal.signal(number, handler)

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.restore()
        if trainer.received_sigterm:  # in the moment that Lightning's handler was in place
            signal.raise_signal(signal.SIGTERM)


@contextmanager
def callers_signals() -> Iterator[CallersSignals]:
    """Give the callback to a Trainer that is fitted inside the block."""
    signals = CallersSignals()
    try:
        yield signals
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        signals.restore()
