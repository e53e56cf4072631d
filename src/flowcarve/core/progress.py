"""How a slow stage reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done
SURVEY = "survey"  # the stage that finds how many probes each term needs


def silent(stage: str, done: float) -> None:
    pass
