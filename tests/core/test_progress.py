import itertools
import queue

import pytest

from flowcarve.core import progress
from flowcarve.core.progress import progress_bar


def printed(monkeypatch, capsys, seconds_a_step, stages, wanted=True):
    """What the bar writes, on a clock that moves only between the reports."""
    now = [0.0]
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with progress_bar(wanted) as report:
        for stage, done in itertools.product(stages, (0, 0.25, 0.5)):
            now[0] += seconds_a_step * bool(done)
            report(stage, done)
    return capsys.readouterr().err


def test_each_slow_stage_says_how_long_it_has_to_go(monkeypatch, capsys):
    text = printed(monkeypatch, capsys, 5, ["survey", "inference"])
    assert "flowcarve: survey  25%" in text
    assert "flowcarve: inference  50%" in text
    assert "00:15 to go" in text


@pytest.mark.parametrize(("seconds", "wanted"), [(0.5, True), (5, False)])
def test_quick_work_and_progress_false_print_nothing(monkeypatch, capsys, seconds, wanted):
    assert not printed(monkeypatch, capsys, seconds, ["inference"], wanted)


def test_a_slow_step_says_what_it_is_doing(monkeypatch):
    printed = queue.Queue()
    monkeypatch.setattr(progress, "PATIENCE", 0)
    monkeypatch.setattr(progress, "print", lambda text, file: printed.put(text), raising=False)
    with progress.slow_step(True, "selecting"):
        assert printed.get(timeout=60) == "flowcarve: selecting"
