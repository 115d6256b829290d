"""One sweep of the ladder: each level moves and tries a jump, and then neighbours try to swap."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Params, PyTree, State, Traits, traits_of
from hmckit.dynamics.metrics import Diagonal
from hmckit.dynamics.noise import normals_and_uniforms
from hmckit.dynamics.system import full_precision
from hmckit.tempering.modes import Jump, Mixture, propose_jump
from hmckit.tempering.path import Path, blend
from hmckit.tempering.records import Ladder, Levels, TemperedInfo
from hmckit.trees import flatten, select


def sweep(
    key: Array, path: Path, mixture: Mixture | None, ladder: Ladder
) -> tuple[Ladder, TemperedInfo]:
    """Every part leaves the product of the levels' densities invariant."""
    params = path.params
    number = ladder.num_sweeps
    size, dimension = ladder.levels.position.shape
    dtype = ladder.levels.position.dtype
    keys = jax.random.split(key, (size, 2))
    noise = normals_and_uniforms(keys[0, 0], size * dimension, size * 4, dtype)
    normals, uniforms = (x.reshape(size, -1) for x in noise)

    warm = jax.tree.map(lambda x: x[1:], (keys, ladder.levels, params.betas))
    moved, infos = jax.vmap(lambda *each: _move(path, number, *each))(
        *warm, params.step_size, params.scale
    )
    x = jnp.concatenate([path.draw_reference(keys[0, 1])[None], moved])
    if mixture:
        levels, jump_acceptance, bridge = _jump(path, mixture, x, number, normals, uniforms[:, 1:])
    else:
        levels = jax.vmap(path.level_at)(x)
        jump_acceptance = jnp.zeros((), dtype)
        bridge = jnp.full(2, -jnp.inf, dtype)

    possible = levels.logdensity > -jnp.inf
    loglikelihood = jnp.where(possible, levels.logdensity - levels.log_reference, -jnp.inf)
    gaps = jnp.diff(params.betas)
    up = gaps * loglikelihood[:-1]
    down = -gaps * loglikelihood[1:]
    swap_acceptance = _probability(up + down)
    order = _swap(uniforms[1:, 0] < swap_acceptance, number)
    swapped, replicas, legs = jax.tree.map(lambda x: x[order], (levels, *ladder[1:3]))

    spent = infos.num_gradients.sum(dtype=jnp.int32) + size * (2 if mixture else 1)
    info = TemperedInfo(
        **jax.tree.map(lambda x: x[-1], infos)._replace(num_gradients=spent)._asdict(),
        level_acceptance=infos.acceptance,
        swap_rejection=1 - swap_acceptance,
        jump_acceptance=jump_acceptance,
        num_round_trips=(legs[0] == 2).astype(jnp.int32),
        replicas=replicas,
        mode=jnp.int32(0),
        stones=jnp.stack([up, down]) / 2,
        bridge=bridge,
        impossible=(~possible[0]).astype(dtype),
        uncovered=levels.log_reference[-1] == -jnp.inf,
    )
    legs = legs.at[0].set(1).at[-1].set(jnp.where(legs[-1] > 0, 2, 0))
    return Ladder(swapped, replicas, legs, number + 1, None), info


def _move(
    path: Path, number: Array, keys: Array, level: Levels, beta: Array, step: Array, scale: Array
) -> tuple[Array, Info]:
    """One step of the inner kernel at one level. One that knows no metric gets a scaled vector."""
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
    state = kernel.init(keys[0], unflatten(level.position / unit))
    is_plain = isinstance(state, State) and not jax.tree.leaves(state.extra)
    if is_plain:  # then all that `init` evaluated is known already, and is compiled away
        gradient = unflatten(unit * blend(beta, level.gradient, level.reference_gradient))
        value = blend(beta, level.logdensity, level.log_reference)
        state = state._replace(logdensity=value, gradient=gradient)
    if isinstance(state, State):
        state = state._replace(num_draws=number)
    params = Params(step, path.params.num_steps * step, metric)
    state, own = kernel.step(
        keys[1], state, jax.tree.map(lambda _: params, traits, is_leaf=is_traits)
    )

    def field(name: str, default: Any) -> Array:
        dtype = {int: jnp.int32, float: scale.dtype, bool: bool}[type(default)]
        return jnp.asarray(getattr(own, name, default), dtype)

    info = Info(*map(field, Info._fields, Info()))
    info = info._replace(num_gradients=info.num_gradients + (not is_plain))
    return unit * flatten(state.position), info


def is_traits(node: Any) -> bool:
    return isinstance(node, Traits)


def _jump(
    path: Path, mixture: Mixture, x: Array, number: Array, normals: Array, uniforms: Array
) -> tuple[Levels, Array, Array]:
    """Try a jump at each level. Return the levels, and the info's `jump_acceptance` and `bridge`.

    Level 0 needs no jump, so its place in `mixture` holds the last level's, and draws from that.
    """
    size = len(x)
    is_reference = jnp.arange(len(x)) == 0

    def propose(beta: Array, weights: Array, *rest: Array) -> Jump:
        return propose_jump(Mixture(mixture.modes, beta, weights), *rest)

    afresh = is_reference | (number % 2 == 1)
    jumps = jax.vmap(propose)(mixture.beta, mixture.weights, x, afresh, normals, uniforms)
    both = jax.vmap(path.level_at)(jnp.concatenate([x, jumps.position]))
    old = jax.tree.map(lambda x: x[:size], both)
    new = jax.tree.map(lambda x: x[size:], both)
    before = blend(mixture.beta, old.logdensity, old.log_reference) - jumps.log_mixture_from
    after = blend(mixture.beta, new.logdensity, new.log_reference) - jumps.log_mixture_to
    accepted = (uniforms[:, 2] < _probability(after - before)) & ~is_reference
    levels = jax.vmap(select)(accepted, new, old)
    return levels, _probability(after[0] - before[-1]), jnp.stack([after[0], -before[-1]]) / 2


def _swap(accepted: Array, number: Array) -> Array:
    """Which level each one takes its position from.

    Even and odd pairs take strict turns, so a replica keeps its direction until it is rejected.
    """
    swaps = (accepted & (jnp.arange(len(accepted)) % 2 == number % 2)).astype(jnp.int32)
    return jnp.arange(len(swaps) + 1) + jnp.pad(swaps, (0, 1)) - jnp.pad(swaps, (1, 0))


def _probability(log_ratio: Array) -> Array:
    return jnp.where(jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
