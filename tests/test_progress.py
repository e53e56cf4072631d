import pytest

from flowcarve.analysis import progress
from flowcarve.core.progress import SURVEY


@pytest.mark.parametrize(
    ("stage", "seconds", "said"),
    [
        (SURVEY, 2, ""),
        (SURVEY, 60, "flowcarve: survey, about 9 minutes to go; the table will take several times"),
        ("inference", 2, "flowcarve: inference, about 18 s to go"),
    ],
)
def test_the_time_left_is_said_unless_a_short_survey_would_mislead(
    monkeypatch, capsys, stage, seconds, said
):
    monkeypatch.setattr(progress.time, "perf_counter", iter([0, 0, seconds]).__next__)
    with progress.progress_bar(True) as report:
        report(stage, 0)
        report(stage, 0.1)
        monkeypatch.undo()
    printed = capsys.readouterr().err.strip()
    assert printed.startswith(said)
    assert bool(printed) == bool(said)


def test_a_stage_that_starts_again_starts_its_clock_again(monkeypatch, capsys):
    monkeypatch.setattr(progress.time, "perf_counter", iter([0, 0, 100, 102]).__next__)
    with progress.progress_bar(True) as report:
        for done in (0, 0, 0.1):
            report("inference", done)
        monkeypatch.undo()
    assert "about 18 s to go" in capsys.readouterr().err


def test_a_silence_is_broken_even_if_no_time_left_is_known(monkeypatch, capsys):
    timers = []
    monkeypatch.setattr(progress.threading.Timer, "start", lambda timer: timers.append(timer))
    with progress.progress_bar(True) as report:
        report("selection", 0)
        timers[0].function()
    assert timers[0].interval < 5
    assert "selection, still at work" in capsys.readouterr().err
