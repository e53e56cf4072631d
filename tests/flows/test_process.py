"""Training lives in the caller's process, and must respect its signals and settings."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import ROOT, one_number

from flowcarve.flows.fitting import Task
from flowcarve.flows.module import FlowStack
from flowcarve.flows.recipes import RECIPES

TASK = Task(one_number(2.5, [(2, np.inf)]), replace(RECIPES["study"], steps=20, check_every=10))
TERMINATED = """
import signal
from flows.test_process import TASK, FlowStack
FlowStack.on_train_batch_end = lambda *arguments: signal.raise_signal(signal.SIGTERM)
TASK.fit(0)
"""


def signal_in_training(monkeypatch, number):
    monkeypatch.setattr(FlowStack, "on_train_batch_end", lambda *_: signal.raise_signal(number))


@pytest.fixture
def handlers():
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    yield
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.mark.usefixtures("handlers")
def test_ctrl_c_is_a_keyboard_interrupt_every_time(monkeypatch):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal_in_training(monkeypatch, signal.SIGINT)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            TASK.fit(0)


@pytest.mark.usefixtures("handlers")
def test_the_callers_own_sigterm_handler_decides(monkeypatch):
    seen = []
    signal.signal(signal.SIGTERM, lambda *_: seen.append(1))
    signal_in_training(monkeypatch, signal.SIGTERM)
    assert TASK.fit(0).flow.history.steps[-1] == len(seen) == 20


@pytest.mark.slow
def test_sigterm_ends_the_process_as_sigterm():
    done = subprocess.run([sys.executable, "-c", TERMINATED], cwd=ROOT / "tests")
    assert done.returncode == -signal.SIGTERM


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_torchs_default_dtype_changes_nothing(dtype):
    expected = TASK.fit(0)
    torch.set_default_dtype(dtype)
    try:
        with torch.no_grad():
            found = TASK.fit(0)
        assert np.array_equal(found.held_out_lengths, expected.held_out_lengths)
        assert torch.get_default_dtype() == dtype
    finally:
        torch.set_default_dtype(torch.float32)
