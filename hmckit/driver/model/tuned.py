"""What a warm-up hands to sampling, whether it ran under `jit` or from the host."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.adapt.default import machine, pace
from hmckit.adapt.default.setup import Rules, Setup
from hmckit.adapt.default.state import Movers, Progress
from hmckit.base import Numeric, Params, PyTree, State
from hmckit.diagnostics.tuning import Facts
from hmckit.driver.model.options import is_per_chain
from hmckit.dynamics.maps import scale_mask
from hmckit.dynamics.metrics import split
from hmckit.trees import namespace

# A straightened scale mixes fast, but its own tail is heavy, so its sd needs more effective draws.
_TRANSITIONS_UNDER_A_MAP = 2


class Tuning(NamedTuple):
    """The outcome of a warm-up."""

    params: Any
    stride: Numeric  # transitions in a draw
    num_steps: Numeric
    num_gradients: Numeric  # of all chains
    facts: Facts
    fell_back: bool = False

    @classmethod
    def after(
        cls,
        setup: Setup,
        progress: Progress,
        params: Params,
        given: bool,
        moved: Numeric,
        spent: Numeric,
    ) -> "Tuning":
        """From the end of the default warm-up. `moved` and `spent` are of each chain."""
        biased = setup.rules.tolerance is not None and not given
        bias = progress.bias * progress.step_size**2 if biased else 0.0
        stride = machine.final_stride(setup, progress, params if given else None)
        if split(params.metric).map and setup.rules.lengthens_draws:
            stride = namespace(stride).maximum(stride, _TRANSITIONS_UNDER_A_MAP)
        scales = scale_mask(split(params.metric).map, setup.dimension)
        facts = Facts(progress.capped, moved, bias, progress.bias_at, straightened=scales)
        return cls(params, stride, progress.num_steps, total(spent), facts)


def total(*counts: Numeric) -> Numeric:
    """The sum of some counts. In JAX's 32 bits, it stops at their limit and does not wrap."""
    xp = namespace(counts)
    if xp is np:
        return sum(int(np.sum(x, dtype=np.int64)) for x in counts)
    limit = np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    roughly = sum(xp.sum(x, dtype=np.float32) for x in counts)
    return xp.where(roughly < 0.99 * limit, sum(xp.sum(x, dtype=int) for x in counts), limit)


def in_dtype(params: PyTree, dtype: np.dtype) -> PyTree:
    """The values that a kernel sees."""
    xp = namespace(params)

    def cast(x: Numeric) -> Numeric:
        is_index = np.ndim(x) > 0 and x.dtype.kind in "ib"
        return x if is_index else xp.asarray(x, dtype)[()]

    return jax.tree.map(cast, params)


def for_each(params: PyTree, count: int) -> PyTree:
    """With a leading axis of `count` chains. Those that only fill up a device repeat the first."""
    xp, per_chain = namespace(params), is_per_chain(params)
    if per_chain:
        return jax.tree.map(lambda x: x[np.arange(count) % len(x)], params)
    return jax.tree.map(lambda x: xp.full((count, *np.shape(x)), x), params)


def movers_for(
    words: Numeric, states: State, params: Any, rules: Rules | None
) -> tuple[Movers, Any]:
    """Chains that are ready to draw under fixed `params`, and the metric if they share one."""
    count, metric = len(words), None
    if isinstance(params, Params) and not is_per_chain(params):
        params, metric = params._replace(metric=None), params.metric
    params = for_each(params, count)
    paced = pace.restart(rules, params.step_size) if rules else None
    return Movers(words, states, params, paced, np.zeros(count, np.int32)), metric


def without_copies(params: PyTree) -> PyTree:
    """One `Params` for all chains, if theirs are the same."""
    same = all((x == x[:1]).all() for x in jax.tree.leaves(params))
    return jax.tree.map(lambda x: x[0], params) if same else params
