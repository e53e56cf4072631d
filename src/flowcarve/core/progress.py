"""Progress reports from slow stages of the work.

A stage calls a `Progress` function with its name and the share of it that is done. `progress_bar`
draws those reports on standard error, but only once the stage has turned out to be slow.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done
PATIENCE = 2.0  # seconds before a stage's bar appears
LOG_INTERVAL = 4.0  # seconds between two lines in a log file
BAR = "flowcarve: {desc} {percentage:3.0f}%|{bar:20}| {remaining} to go"


def announce(calls: int, seconds_a_call: float, cores: int, advice: str) -> None:
    """Print how long the selector's calls will take, if that is over ten seconds.

    `advice` is put at the end of the message as it is, so it must bring its own punctuation.
    """
    seconds = calls * seconds_a_call / cores
    if seconds > 10:
        span = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"
        wait = f"expect at least {span} on {cores} cores{advice}"
        print(f"flowcarve: about {calls:,} selector calls or more; {wait}", file=sys.stderr)


@contextmanager
def slow_step(wanted: bool, doing: str) -> Iterator[None]:
    """Print what a step is `doing`, if it turns out to be slow. It is for steps with no bar."""
    timer = threading.Timer(PATIENCE, print, [f"flowcarve: {doing}"], {"file": sys.stderr})
    if wanted:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    """Yield a function that takes a stage's name and the share of it that is done."""
    if not wanted:
        yield silent
        return
    bars: list[tqdm] = []

    def report(stage: str, done: float) -> None:
        # A new stage gets a new bar, and so does one that starts again. `n` is the bar's share.
        if not bars or stage != bars[-1].desc or done < bars[-1].n:
            if bars:
                bars[-1].close()
            bars.append(_new_bar(stage))
        bars[-1].update(done - bars[-1].n)

    try:
        yield report
    finally:
        if bars:
            bars[-1].close()


def _new_bar(stage: str) -> tqdm:
    interval = 0.1 if sys.stderr.isatty() else LOG_INTERVAL
    return tqdm(
        desc=stage,
        total=1,
        delay=PATIENCE,
        mininterval=interval,
        miniters=0,
        smoothing=0,
        leave=False,
        bar_format=BAR,
    )


def silent(stage: str, done: float) -> None:
    """Ignore a report of progress."""
    pass
