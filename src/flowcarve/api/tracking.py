"""The argument `track`, which every `infer` function takes."""

from collections.abc import Callable
from typing import TypeVar

from flowcarve.core.storage import PathLike
from flowcarve.result.clusters import ClusterResult
from flowcarve.result.markers import Markers
from flowcarve.result.regression import Result

AnyResult = TypeVar("AnyResult", Result, ClusterResult, Markers)


def run_with_tracking(
    run: Callable[[], AnyResult], track: PathLike | None, **params: object
) -> AnyResult:
    """Return `run()`. If `track` is a folder, keep an MLflow run there, with these parameters."""
    if track is None:
        return run()
    from flowcarve.tracking.analyses import tracked  # only tracking needs filelock and sqlite

    return tracked(track, {name: str(value) for name, value in params.items()}, run)
