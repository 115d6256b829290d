"""A chain of one of hmckit's samplers, in the form that NumPyro's `MCMC` drives: draw by draw."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Info, Kernel, LogDensity, Numeric, PyTree, SamplingWarning, State
from hmckit.control import conform
from hmckit.diagnostics.checks import is_traced
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.tune import tune
from hmckit.dynamics.lanes import any_lane
from hmckit.dynamics.noise import as_key
from hmckit.engine.setup import Setup
from hmckit.engine.state import for_each
from hmckit.engine.warmup.draw_size import steps_per_draw
from hmckit.interop.translation import Point
from hmckit.kernels.caches import renewed, where_stale
from hmckit.kernels.jitter import with_jitter_start
from hmckit.parts import is_standard, parts_of, standard_info
from hmckit.trees import Layout

# A Gibbs block is tuned in the last draw of NumPyro's warm-up, in the draw a quarter as far in, and
# so on back to the first. The other blocks move furthest at the start, and each tuning costs
# hundreds of transitions, so 500 draws of warm-up have six.
_TUNING_DIVISORS = 4 ** np.arange(16, dtype=np.int32)

_UNSETTLED = (
    "hmckit's warm-up gave up before its tuning had settled, or met a start that is not finite or "
    "an index out of range. Do not trust the draws. hmckit.sample_numpyro can name the cause."
)
_WEIGHTED = (
    "The kernel weights its draws, and NumPyro's MCMC ignores weights, so its estimates are wrong. "
    "Use hmckit.sample_numpyro."
)


class NumPyroState(NamedTuple):
    """One chain. Each field that NumPyro's `HMCState` has too is named as it is there.

    Attributes:
        i: The draws so far, with those of NumPyro's warm-up.
        z: The unconstrained position.
        potential_energy: Minus the log density there.
        energy: As in `Info`.
        num_steps: The gradients that the last draw took.
        accept_prob: The mean acceptance of its transitions.
        diverging: Whether any of them diverged.
        adapt_state: The kernel's params.
        kernel_state: The kernel's own state, but for the position.
        num_warmup: As it was given to `MCMC`.
        rng_key: The key of the next draw.
    """

    i: Numeric
    z: Point
    potential_energy: Numeric
    energy: Numeric
    num_steps: Numeric
    accept_prob: Numeric
    diverging: Numeric
    adapt_state: Any
    kernel_state: State
    num_warmup: Numeric
    rng_key: Array

    def at(self, state: State) -> "NumPyroState":
        """The chain with this state of the kernel."""
        return self._replace(
            z=state.position,
            potential_energy=-state.logdensity,
            kernel_state=state._replace(position=None),
        )

    @property
    def state(self) -> State:
        """The kernel's whole state."""
        return self.kernel_state._replace(position=self.z)


@dataclass(frozen=True)
class Transitions:
    """What a sampler does to chains, under one log density."""

    recipe: Recipe
    logdensity: LogDensity

    @cached_property
    def kernel(self) -> Kernel:
        return self.recipe.build(self.logdensity)

    def start(self, keys: Array, starts: Point, num_warmup: int, tunes: bool) -> NumPyroState:
        """Chains with a leading axis, which are tuned together.

        Unless `tunes`, their params have only the right form, and `retune` must set them.
        """
        tuning_key = jax.random.fold_in(keys[0], 0)
        if tunes:
            states, params, capped = self._tune(tuning_key, starts)
            _warn_if(capped, _UNSETTLED)
        else:
            _, forms, _ = jax.eval_shape(self._tune, tuning_key, starts)
            params = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), forms)
            states = jax.jit(jax.vmap(self._init))(keys, starts)
        zeros = jnp.zeros_like(states.logdensity)
        counts = np.zeros(len(keys), np.int32)
        return NumPyroState(
            i=counts,
            z=states.position,
            potential_energy=-states.logdensity,
            energy=zeros,
            num_steps=counts,
            accept_prob=zeros,
            diverging=counts > 0,
            adapt_state=params,
            kernel_state=states._replace(position=None),
            num_warmup=counts + num_warmup,
            rng_key=jax.vmap(lambda key: jax.random.fold_in(key, 1))(keys),
        )

    def refresh(self, chain: NumPyroState) -> NumPyroState:
        """Compute again all that the chain caches of a density, which may have changed."""
        return chain.at(renewed(self._init, as_key(chain.rng_key), chain.z, chain.state))

    def retune(self, chain: NumPyroState) -> NumPyroState:
        """Run the warm-up again from where the chain is, if this is one of the draws for that."""
        last = jnp.maximum(chain.num_warmup - 1, 0)
        is_due = (chain.i == last // _TUNING_DIVISORS).any()

        def tuned(chain: NumPyroState) -> NumPyroState:
            following_key, key = jax.random.split(chain.rng_key)
            found = self._tune(key, for_each(chain.z, 1))
            states, params, capped = found
            state, params = jax.tree.map(lambda x: x[0], (states, params))
            # Earlier tunings are given values of the other blocks that may be far from typical.
            _warn_if(capped & (chain.i == last), _UNSETTLED)
            return chain.at(state)._replace(adapt_state=params, rng_key=following_key)

        return where_stale(is_due, tuned, chain)

    def draw(self, chain: NumPyroState) -> NumPyroState:
        """One transition or, for MCLMC and MCHMC, those that cover a decoherence length."""
        following_key, key = jax.random.split(chain.rng_key)
        count = self._transitions_in_draw(chain)

        def transition(i: Array, chain: NumPyroState) -> NumPyroState:
            state, info = self.kernel.step(
                jax.random.fold_in(key, i), chain.state, chain.adapt_state
            )
            return conform(self._with_info(chain.at(state), standard_info(info), count), chain)

        blank = chain._replace(num_steps=0, accept_prob=0, diverging=False)
        moved = lax.fori_loop(jnp.int32(0), count, transition, conform(blank, chain))
        return moved._replace(i=chain.i + 1, rng_key=following_key)

    def _with_info(self, chain: NumPyroState, info: Info, count: Numeric) -> NumPyroState:
        """Add one of a draw's `count` transitions to its statistics."""
        if not self.recipe.is_built_in:  # a built-in kernel's options tell whether it has weights
            _warn_if(info.log_weight != 0, _WEIGHTED)
        dtype = chain.accept_prob.dtype
        acceptance = jnp.asarray(info.acceptance, dtype) / jnp.asarray(count, dtype)
        return chain._replace(
            energy=info.energy,
            num_steps=chain.num_steps + info.num_gradients,
            accept_prob=chain.accept_prob + acceptance,
            diverging=chain.diverging | jnp.asarray(info.diverged, bool),
        )

    def _transitions_in_draw(self, chain: NumPyroState) -> Numeric:
        if not is_standard(chain.adapt_state):
            return np.int32(1)
        spec = self.recipe.spec
        lead = parts_of(chain.adapt_state)[spec.lead]
        return steps_per_draw(Setup(spec, Layout.of(chain.z), 1), lead.step_size, lead.length)

    def _init(self, key: Array, position: Point) -> State:
        """A state in the form that `tune` gives."""
        return with_jitter_start(self.kernel.init(key, position), None)

    def _tune(self, key: Array, starts: Point) -> tuple[State, PyTree, Array]:
        """Each chain's state and params after the warm-up, and whether that gave up."""
        states, params, report = tune(key, self.logdensity, starts, self.recipe)
        if self.recipe.warm_up.shares_params:
            params = for_each(params, len(states.logdensity))
        return states, params, report.capped


def _warn_if(condition: Numeric, message: str) -> None:
    """Raise a `SamplingWarning`. Inside a compiled program, that happens when the program runs."""
    warn: Callable[[], None] = partial(warnings.warn, message, SamplingWarning, stacklevel=2)
    if is_traced(condition):
        # Under `vmap`, a branch on one chain's own condition would be run for every chain.
        lax.cond(any_lane(condition), lambda: jax.debug.callback(warn), lambda: None)
    elif condition:
        warn()
