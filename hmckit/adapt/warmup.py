"""Run a kernel and its adaptation in one loop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt.schedules import as_arrays
from hmckit.base import Adaptation, Kernel, Params, PyTree, State
from hmckit.dynamics.metrics import recast
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.trees import varying_like
from hmckit.validate import require_count


class Tuned(NamedTuple):
    """The end of a warm-up."""

    state: State
    params: Params
    num_gradients: Array


def warmup(
    key: Array, kernel: Kernel, state: State, params: Params, adaptation: Adaptation, num_steps: int
) -> Tuned:
    """Take exactly `num_steps` steps, adapting after each, in memory that does not grow.

    This is pure, so it can sit inside `jit`, `vmap` or `shard_map`. See `hmckit.adapt` for an
    example.

    Returns:
        The last state, the final `Params` and the number of gradients spent.
    """
    require_count("num_steps", num_steps, 0)
    key = jax.random.fold_in(as_key(key), 0)  # so that `run` can be given the same key

    def step(n: Array, carry: tuple[Tuned, PyTree]) -> tuple[Tuned, PyTree]:
        (state, params, spent), tuning = carry
        state, info = kernel.step(nth_key(key, n), state, params)
        params, tuning = adaptation.update(tuning, params, state, info)
        return Tuned(state, as_arrays(params, state), spent + info.num_gradients), tuning

    params = as_arrays(params, state)
    start, tuning = Tuned(state, params, jnp.int32(0)), adaptation.init(params, state)
    form = jax.eval_shape(step, jnp.int32(0), (start, tuning))[0].params.metric
    if form is not None:
        start = start._replace(params=params._replace(metric=recast(params.metric, like=form)))
    tuned, tuning = lax.fori_loop(0, num_steps, step, varying_like((start, tuning), state, key))
    return tuned._replace(params=adaptation.final(tuning, tuned.params))
