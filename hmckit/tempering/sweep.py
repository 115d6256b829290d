"""One sweep of the ladder: each level moves and tries a jump, and then neighbours try to swap."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Params, PyTree, State, Traits, traits_of
from hmckit.dynamics.metrics import Diagonal
from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import full_precision
from hmckit.kernels.density_use import require_density_used
from hmckit.kernels.jitter import with_shared_jitter
from hmckit.tempering.modes import Jump, Mixture, propose_jump
from hmckit.tempering.path import Path, blend
from hmckit.tempering.records import Ladder, Levels, TemperedInfo
from hmckit.trees import flatten, select

# What `Ladder.legs` says about a replica.
_NOT_BEGUN = 0  # it has not been at level 0 yet
_GOING_UP = 1  # it has been at level 0 more lately than at the last level
_GOING_DOWN = 2  # it has since reached the last level, so level 0 will end its round trip
_UNIFORMS_PER_LEVEL = 4  # one to accept a swap, two to pick a jump's modes, one to accept the jump


class _Jumped(NamedTuple):
    """The levels after their jumps, and the info's `jump_acceptance` and `bridge`."""

    levels: Levels
    acceptance: Array
    bridge: Array


def sweep(
    key: Array, path: Path, mixture: Mixture | None, ladder: Ladder
) -> tuple[Ladder, TemperedInfo]:
    """Move, jump and swap. Each of the three leaves the product of the levels' laws invariant."""
    params = path.params
    number = ladder.num_sweeps
    size, dimension = ladder.levels.position.shape
    dtype = ladder.levels.position.dtype
    # Each level has two keys. Level 0 takes no step, so one of its keys makes the sweep's noise.
    keys = jax.random.split(key, (size, 2))
    noise_key = keys[0, 0]
    reference_key = keys[0, 1]
    num_uniforms = size * _UNIFORMS_PER_LEVEL
    normals, uniforms = normals_and_uniforms(noise_key, size * dimension, num_uniforms, dtype)
    normals = normals.reshape(size, dimension)
    uniforms = uniforms.reshape(size, _UNIFORMS_PER_LEVEL)
    swap_uniforms = uniforms[1:, 0]
    jump_uniforms = uniforms[:, 1:]

    above_reference = jax.tree.map(lambda x: x[1:], ladder.levels)
    moved, infos = jax.vmap(partial(_move, path, number))(
        keys[1:], above_reference, params.betas[1:], params.step_size, params.scale
    )
    positions = jnp.concatenate([path.draw_reference(reference_key)[None], moved])
    if mixture:
        jumped = _jump(path, mixture, positions, number, normals, jump_uniforms)
        evaluations = 2 * size  # where each level is, and where it might jump to
    else:
        no_bridge = jnp.full(2, -jnp.inf, dtype)
        jumped = _Jumped(jax.vmap(path.level_at)(positions), jnp.zeros((), dtype), no_bridge)
        evaluations = size
    levels = jumped.levels

    # `up` is the gain in log density if the lower of a pair moves up, and `down` that of the other.
    possible = levels.logdensity > -jnp.inf
    loglikelihood = jnp.where(possible, levels.logdensity - levels.log_reference, -jnp.inf)
    gaps = jnp.diff(params.betas)
    up = gaps * loglikelihood[:-1]
    down = -gaps * loglikelihood[1:]
    swap_acceptance = _probability(up + down)
    order = _swap(swap_uniforms < swap_acceptance, number)
    replicas = ladder.replicas[order]
    legs = ladder.legs[order]

    num_gradients = infos.num_gradients.sum(dtype=jnp.int32) + evaluations
    last_info = jax.tree.map(lambda x: x[-1], infos)._replace(num_gradients=num_gradients)
    info = TemperedInfo(
        **last_info._asdict(),
        level_acceptance=infos.acceptance,
        swap_rejection=1 - swap_acceptance,
        jump_acceptance=jumped.acceptance,
        num_round_trips=(legs[0] == _GOING_DOWN).astype(jnp.int32),
        replicas=replicas,
        mode=jnp.int32(0),  # the kernel fills this in, once for each draw
        stones=jnp.stack([up, down]) / 2,
        bridge=jumped.bridge,
        impossible=(~possible[0]).astype(dtype),
        uncovered=levels.log_reference[-1] == -jnp.inf,
    )
    last_leg = jnp.where(legs[-1] == _NOT_BEGUN, _NOT_BEGUN, _GOING_DOWN)
    legs = legs.at[0].set(_GOING_UP).at[-1].set(last_leg)
    swapped = jax.tree.map(lambda x: x[order], levels)
    return Ladder(swapped, replicas, legs, number + 1, found=None), info


def _move(
    path: Path, number: Array, keys: Array, level: Levels, beta: Array, step: Array, scale: Array
) -> tuple[Array, Info]:
    """One step of the inner kernel at one level, and its new flat position.

    A kernel that applies a metric gets the level's scale as one. Any other kernel gets a flat
    vector that has been divided by the scale.
    """
    traits = traits_of(path.kernel(path.logdensity))
    if all(part.applies_metric for part in jax.tree.leaves(traits, is_traits)):
        unit = jnp.ones_like(scale)
        metric = Diagonal(scale)
        unflatten = path.layout.unflatten
    else:
        unit = scale
        metric = None

        def unflatten(vector: Array) -> PyTree:
            return vector

    def logdensity(position: PyTree) -> Array:
        x = unit * flatten(position)
        with full_precision():
            return blend(beta, path.logdensity(path.layout.unflatten(x)), path.log_reference(x))

    kernel = path.kernel(logdensity)
    init_key = keys[0]
    step_key = keys[1]
    start = unflatten(level.position / unit)
    require_density_used(path.kernel, logdensity, start, None, is_constrained=False, varies=True)
    # All levels take equally many steps, so that none waits for another.
    state = with_shared_jitter(kernel.init(init_key, start))
    # A plain `State` caches only values that the level has already. With those in place, the
    # compiler removes the evaluation in `init`. Any other state costs that one more gradient.
    is_plain = isinstance(state, State) and not jax.tree.leaves(state.extra)
    if is_plain:
        gradient = unflatten(unit * blend(beta, level.gradient, level.reference_gradient))
        value = blend(beta, level.logdensity, level.log_reference)
        state = state._replace(logdensity=value, gradient=gradient)
    if isinstance(state, State):
        state = state._replace(num_draws=number)
    params = Params(step, path.params.num_steps * step, metric)
    for_each_part = jax.tree.map(lambda _: params, traits, is_leaf=is_traits)
    state, own_info = kernel.step(step_key, state, for_each_part)

    def field(name: str, default: Any) -> Array:
        dtype = {int: jnp.int32, float: scale.dtype, bool: bool}[type(default)]
        return jnp.asarray(getattr(own_info, name, default), dtype)

    info = Info(*map(field, Info._fields, Info()))
    if not is_plain:
        info = info._replace(num_gradients=info.num_gradients + 1)
    return unit * flatten(state.position), info


def is_traits(node: Any) -> bool:
    return isinstance(node, Traits)


def _jump(
    path: Path, mixture: Mixture, positions: Array, number: Array, normals: Array, uniforms: Array
) -> _Jumped:
    """Try a jump at each level. Odd sweeps draw a new residual, and even ones keep the old.

    Level 0 needs no jump. Its place in `mixture` holds the last level's, and its proposal is a
    fresh draw from that. It is never accepted, but gives the info's `jump_acceptance` and `bridge`.
    """
    size = len(positions)
    is_reference = jnp.arange(size) == 0

    def propose(beta: Array, weights: Array, *rest: Array) -> Jump:
        return propose_jump(Mixture(mixture.modes, beta, weights), *rest)

    afresh = is_reference | (number % 2 == 1)
    jumps = jax.vmap(propose)(mixture.beta, mixture.weights, positions, afresh, normals, uniforms)
    both = jax.vmap(path.level_at)(jnp.concatenate([positions, jumps.position]))
    old = jax.tree.map(lambda x: x[:size], both)
    new = jax.tree.map(lambda x: x[size:], both)
    # These are the logs of the level's density over the mixture's, at each end of the jump.
    before = blend(mixture.beta, old.logdensity, old.log_reference) - jumps.log_mixture_from
    after = blend(mixture.beta, new.logdensity, new.log_reference) - jumps.log_mixture_to
    accepted = (uniforms[:, -1] < _probability(after - before)) & ~is_reference
    at_mixtures_draw = after[0]
    at_posteriors_draw = before[-1]
    return _Jumped(
        levels=jax.vmap(select)(accepted, new, old),
        acceptance=_probability(at_mixtures_draw - at_posteriors_draw),
        bridge=jnp.stack([at_mixtures_draw, -at_posteriors_draw]) / 2,
    )


def _swap(accepted: Array, number: Array) -> Array:
    """Which level each one takes its position from, given which pairs would accept a swap.

    Even and odd pairs take strict turns, so a replica keeps its direction until it is rejected.
    """
    has_turn = jnp.arange(len(accepted)) % 2 == number % 2
    swaps = accepted & has_turn
    own = jnp.arange(len(swaps) + 1)
    takes_from_above = jnp.pad(swaps, (0, 1))
    takes_from_below = jnp.pad(swaps, (1, 0))
    return jnp.select([takes_from_above, takes_from_below], [own + 1, own - 1], own)


def _probability(log_ratio: Array) -> Array:
    """Metropolis's probability of accepting. A ratio that is NaN is rejected."""
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
