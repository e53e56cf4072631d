"""A progress bar on standard error, which appears only if the work turns out to be slow.

How a slow stage reports its progress.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done
PATIENCE = 2.0  # seconds before a stage's bar appears
LOG_INTERVAL = 4.0  # seconds between two lines in a log file
BAR = "flowcarve: {desc} {percentage:3.0f}%|{bar:20}| {remaining} to go"


def announce(calls: int, seconds_a_call: float, cores: int, advice: str) -> None:
    """Before any work, say how long a slow selector will take."""
    if (seconds := calls * seconds_a_call / cores) > 10:
        span = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} minutes"
        wait = f"expect at least {span} on {cores} cores{advice}"
        print(f"flowcarve: about {calls:,} selector calls or more; {wait}", file=sys.stderr)


@contextmanager
def progress_bar(wanted: bool) -> Iterator[Progress]:
    """Yield a function that takes a stage's name and the share of it that is done."""
    if not wanted:
        yield silent
        return
    bars: list[tqdm] = []

    def report(stage: str, done: float) -> None:
        if not bars or stage != bars[-1].desc or done < bars[-1].n:
            for bar in bars[-1:]:
                bar.close()
            bars.append(_bar(stage))
        bars[-1].update(done - bars[-1].n)

    try:
        yield report
    finally:
        for bar in bars[-1:]:
            bar.close()


def _bar(stage: str) -> tqdm:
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
    pass
