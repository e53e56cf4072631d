"""A progress bar on standard error, which appears only if the work turns out to be slow."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from flowcarve.core.progress import SURVEY, Progress, silent

PATIENCE = 2.0
SILENCE = 4.0  # seconds after which something is said, even if no time left is known
LONG_SURVEY = 60.0  # seconds. After a shorter one, the time of the whole table is soon known.
AFTER_SURVEY = "; the table will take several times as long"


def announce(calls: int, seconds_a_call: float, cores: int, advice: str) -> None:
    """Before any work, say how long a slow selector will take."""
    if (seconds := calls * seconds_a_call / cores) > 10:
        wait = f"expect at least {_span(seconds)} on {cores} cores{advice}"
        print(f"flowcarve: about {calls:,} selector calls or more; {wait}", file=sys.stderr)


def _span(seconds: float) -> str:
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    if not wanted:
        yield silent
        return
    console, begun = Console(stderr=True), time.perf_counter()
    name, share = bars.TextColumn("{task.description}"), bars.TaskProgressColumn()
    columns = name, bars.BarColumn(), share, bars.TimeRemainingColumn()
    is_hidden = not (console.is_terminal or console.is_jupyter)
    bar = bars.Progress(*columns, console=console, transient=True, disable=is_hidden)
    stages: dict[str, tuple[bars.TaskID, float]] = {}
    announced: set[str] = set()

    def report(stage: str, done: float) -> None:
        now = time.perf_counter()
        if stage not in stages or done == 0:
            stages[stage] = stages[stage][0] if stage in stages else bar.add_task(stage), now
        task, start = stages[stage]
        bar.update(task, completed=done, total=1)
        if now - begun > PATIENCE:
            bar.start()
        left = (now - start) * (1 - done) / done if done else 0
        least, more = (LONG_SURVEY, AFTER_SURVEY) if stage == SURVEY else (5, "")
        if now - start > PATIENCE / 2 and left > least and stage not in announced:
            say(stage, f"about {_span(left)} to go{more}")

    def say(stage: str, text: str) -> None:
        announced.add(stage)
        console.print(f"flowcarve: {stage}, {text}", highlight=False, soft_wrap=True)

    def break_silence() -> None:
        if not announced and stages:
            stage = list(stages)[-1]
            say(stage, "still at work; the analysis may take over 20 s")
            announced.remove(stage)  # its time is still to be said

    timer = threading.Timer(SILENCE, break_silence)
    timer.daemon = True
    timer.start()
    try:
        yield report
    finally:
        timer.cancel()
        bar.stop()
