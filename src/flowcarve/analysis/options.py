"""The arguments of `infer`, checked."""

from dataclasses import dataclass
from typing import Any

from flowcarve import families, selection
from flowcarve.core.checks import check_among, check_between, check_whole
from flowcarve.data.limits import check_scale
from flowcarve.errors import FlowcarveError
from flowcarve.families.base import Family
from flowcarve.sampling.choice import SAMPLERS
from flowcarve.selection.base import Procedure
from flowcarve.selection.names import from_text

LEAST_MAX_PROBES, MOST_MAX_PROBES = 3_000, 20_000_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """The defaults are those of `infer`."""

    family: Family
    sigma: float | None = None
    intercept: bool = True
    level: float = 0.95
    method: str = "auto"
    seed: int = 0
    randomize: float = 0.0
    global_test: bool = False
    mle: bool = False
    joint: bool = False
    tolerance: float = 0.02
    max_probes: int | None = None
    sampler: str = "auto"
    recipe: str = "auto"
    keep: Any = None
    robust: bool = False
    clusters: Any = None
    offset: Any = None
    jobs: int = -1
    progress: bool = True

    def __post_init__(self) -> None:
        check_among("method", self.method, ("auto", "direct", "flow"))
        check_among("recipe", self.recipe, ("auto", "default", "light", "paper"))
        check_among("sampler", self.sampler, SAMPLERS)
        check_between("tolerance", self.tolerance, 0, 1)
        if self.max_probes is not None:
            check_whole("max_probes", self.max_probes, LEAST_MAX_PROBES, MOST_MAX_PROBES)
        check_between("level", self.level, 0, 1)
        check_whole("seed", self.seed, -(2**64), 2**64)
        if self.jobs != -1:
            check_whole("jobs", self.jobs, 1, 4_096)
        if self.sigma is not None:
            check_between("sigma", self.sigma, 0)
            check_scale(self.sigma, "sigma")
            self._check_family_takes("sigma", "sigma")
        if self.randomize != 0:
            check_between("randomize", self.randomize, 0)
            check_scale(self.randomize, "randomize")
            self._check_family_takes("randomize", "randomize")
        if self.method == "direct":
            self._check_family_takes("direct", 'method="direct"')
        if self.offset is not None:
            self._check_family_takes("offset", "offset")
        if self.robust_option:
            self._check_robust()

    @property
    def robust_option(self) -> str:
        """The argument that asks for robust standard errors, if any does."""
        if self.clusters is not None:
            return "clusters"
        return "robust" if self.robust else ""

    def _check_robust(self) -> None:
        """A sandwich says how estimates vary, but not how to simulate a whole response."""
        self._check_family_takes("robust", self.robust_option)
        others = {
            "sigma": self.sigma is not None,
            "randomize": self.randomize,
            'method="flow"': self.method == "flow",
            "global_test": self.global_test,
            "mle": self.mle,
            "joint": self.joint,
        }
        for other, given in others.items():
            if given:
                raise FlowcarveError(f"{self.robust_option} cannot be combined with {other}.")

    def _check_family_takes(self, option: str, shown: str) -> None:
        if option not in self.family.options:
            others = map(families.named, families.NAMES)
            takers = [family.words.response for family in others if option in family.options]
            raise FlowcarveError(f"{shown} is for a {' or '.join(takers)} response only.")


def as_family(name: str) -> Family:
    check_among("family", name, families.NAMES)
    return families.named(name)


def as_procedure(selector: Any) -> Procedure:
    """From a procedure, a built-in's short name, a scikit-learn estimator or a function."""
    procedure: Procedure
    short_names = selection.short_names()
    if isinstance(selector, Procedure):
        procedure = selector
    elif isinstance(selector, str) and (named := from_text(selector)):
        procedure = named
    elif isinstance(selector, type):
        raise FlowcarveError(
            f"The selector is the class {selector.__name__}. Pass an instance of it."
        )
    elif hasattr(selector, "fit"):
        procedure = selection.procedure_class("Custom")._refitting(selector)
    elif callable(selector):
        procedure = selection.procedure_class("Custom")(selector)
    else:
        raise FlowcarveError(
            f"Unknown selector {selector!r}. Use {', '.join(short_names)}, a function (X, y), or a "
            "scikit-learn estimator."
        )
    return procedure
