"""Refuse a step that was fitted beforehand, if it may have seen y. No other y could change it."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, clone
from sklearn.frozen import FrozenEstimator

from flowcarve.core.arrays import stream
from flowcarve.errors import FlowcarveError
from flowcarve.selection.users.parts import ignores_y, parts

TRIAL_ROWS, TRIAL_COLUMNS = 200, 50


def check_not_frozen(estimator: Any) -> None:
    """A frozen scaler is harmless. A frozen step that selects, predicts or uses y is not."""
    for part in parts(estimator):
        if isinstance(part, FrozenEstimator):
            culprit = next((p for p in parts(part.estimator) if not _uses_x_alone(p)), None)
        else:
            prefit = getattr(part, "prefit", False) or str(getattr(part, "cv", "")) == "prefit"
            culprit = part if prefit or _is_its_own_clone(part) else None
        if culprit is not None:
            raise FlowcarveError(
                f"The selector holds a frozen or prefitted {type(culprit).__name__}, which may "
                "have seen y, so its choice cannot be repeated on other responses. Pass it "
                "unfitted, without FrozenEstimator or prefit. If it was fitted to other data, "
                "apply it to X first."
            )


def _is_its_own_clone(part: Any) -> bool:
    usual = BaseEstimator.__sklearn_clone__
    return getattr(type(part), "__sklearn_clone__", usual) is not usual and clone(part) is part


def _uses_x_alone(step: Any) -> bool:
    """Tags are no guide: those of PLS say that it needs no y. So an unknown step is tried."""
    reads_text = type(step).__module__.startswith("sklearn.feature_extraction")
    if isinstance(step, FrozenEstimator) or ignores_y(step) or reads_text:
        return True
    if hasattr(step, "get_support") or not hasattr(step, "transform"):
        return False
    names, y = getattr(step, "feature_names_in_", None), _Tripwire()
    width = getattr(step, "n_features_in_", TRIAL_COLUMNS)
    X = stream("frozen").uniform(1, 2, (max(TRIAL_ROWS, min(width + 1, 1_000)), width))
    try:
        with warnings.catch_warnings(action="ignore"):
            clone(step).fit(X if names is None else pd.DataFrame(X, columns=names), y)
    except Exception:  # it wants y, or we cannot tell
        return False
    return not y.touched


class _Tripwire:
    """A y that notices any attempt to read it."""

    touched = False

    def _read(self, *arguments: Any, **options: Any) -> np.ndarray:
        self.touched = True
        raise TypeError("y was read")

    __array__ = __getitem__ = __iter__ = __len__ = _read
