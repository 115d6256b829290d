"""The arguments of one call of `sample`, checked against each other before anything is traced."""

import numbers
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hmckit.adapt.default.state import OPEN_ENDED
from hmckit.base import Params, PyTree
from hmckit.diagnostics.blocks import is_traced
from hmckit.driver.model.density import Keep
from hmckit.driver.model.recipes import Recipe, Sampler
from hmckit.driver.model.starts import Origin
from hmckit.dynamics import metrics
from hmckit.kernels.adaptive_step import check_sigma
from hmckit.validate import require_count

MOST_STEPS = 2**30  # between two draws; the compiled loop counts in 32 bits


@dataclass(frozen=True)
class Options:
    """All that defines a run but its key, its density and where it runs."""

    origin: Origin
    sampler: Recipe | Sampler
    num_chains: int
    num_draws: int
    num_warmup: int | None
    params: Any
    thin: int
    keep: Keep
    min_ess: float | None
    watched: Collection[str] | None

    def __post_init__(self) -> None:
        require_count("num_chains", self.num_chains)
        require_count("num_draws", self.num_draws)
        require_thin(require_count("thin", self.thin))
        require_num_warmup(self.num_warmup)
        wanted = self.min_ess
        is_number = isinstance(wanted, numbers.Real) and not isinstance(wanted, bool)
        if wanted is not None and not (is_number and 0 < wanted < np.inf):
            raise ValueError(f"min_ess must be a positive number, such as 1000, not {wanted!r}.")
        self._check_params()
        self.origin.require_inside(self.bounds)
        if self.kernel_options.get("sigma") is not None:
            start = self.origin.space.layout.unflatten(self.origin.points[0])
            check_sigma(self.kernel_options["sigma"], start, "z_range" in self.kernel_options)

    @property
    def kernel_options(self) -> dict[str, Any]:
        return self.sampler.options if isinstance(self.sampler, Recipe) else {}

    @property
    def bounds(self) -> Any:
        return self.kernel_options.get("bounds")

    def _check_params(self) -> None:
        params, space = self.params, self.origin.space
        several = isinstance(self.sampler, Sampler) and type(params) is tuple
        for part in () if params is None else params if several else [params]:
            if not isinstance(part, Params):
                raise TypeError(
                    f"params must be a hmckit.Params, such as result.params, not {part!r}."
                )
            if is_per_chain(part) and {np.shape(x)[:1] for x in jax.tree.leaves(part)} != {
                (self.num_chains,)
            }:
                raise ValueError(
                    f"params must be shared, or have a leading axis of {self.num_chains} chains."
                )
            metrics.checked(part.metric, np.zeros(space.dimension, space.dtype))
            if is_traced(part):
                continue
            step_size, length = np.asarray(part.step_size), np.asarray(part.length)
            if not ((step_size > 0) & np.isfinite(step_size)).all() or not (length > 0).all():
                raise ValueError(f"params needs a positive step_size and length, not {part[:2]}.")


def is_per_chain(params: PyTree) -> bool:
    """Whether `Params`, or a tuple of them, have a leading axis of chains."""
    return np.ndim(jax.tree.leaves(params)[0]) > 0


def require_num_warmup(num_warmup: int | None) -> None:
    if num_warmup is not None and require_count("num_warmup", num_warmup, 0) >= OPEN_ENDED:
        raise ValueError(
            f"num_warmup must be below {OPEN_ENDED}, not {num_warmup}. Leave it out, and warm-up "
            "takes as long as the target needs."
        )


def require_thin(thin: int, stride: int = 1) -> None:
    if thin * stride > MOST_STEPS:
        raise ValueError(
            f"thin must be at most {MOST_STEPS // stride}, not {thin}. Lower it, and raise "
            "num_draws if the run must be that long."
        )
