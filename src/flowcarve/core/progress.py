"""How a slow stage reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # a stage's name, and the share of it that is done


def silent(stage: str, done: float) -> None:
    pass
