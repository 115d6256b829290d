"""Non-reversible parallel tempering, with jumps between modes at every level."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Kernel, LogDensity, Params, PyTree, State, Traits, traits_of
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.dynamics.system import differentiate
from hmckit.kernels.mams import mams
from hmckit.tempering.modes import Mixture, empty_modes
from hmckit.tempering.path import Path
from hmckit.tempering.prior import require_pair
from hmckit.tempering.records import Ladder, Levels, TemperedInfo, from_plain
from hmckit.tempering.search import search
from hmckit.tempering.sweep import is_traits, sweep
from hmckit.trees import Layout, as_floats, flatten, select, varying_like
from hmckit.validate import require_count

# How far a search looks, in widths of the reference. A fitted one knows only the modes seen so far.
_WIDEST_PRIOR = 1.5
_WIDEST_FITTED = 30.0


def tempered(
    logdensity: LogDensity,
    kernel: Callable[[LogDensity], Kernel] = mams,
    *,
    log_prior: LogDensity | None = None,
    sample_prior: Callable[[Array], PyTree] | None = None,
    num_levels: int = 16,
) -> Kernel:
    """Non-reversible parallel tempering (Syed, Bouchard-Côté, Deligiannidis and Doucet, 2022).

    Choose it for a posterior with distant modes. Level β has the density prior^(1−β)·posterior^β.
    `state.position` is the level β = 1, and the others are in `state.extra`. It steps under plain
    `Params`, but finds modes and jumps between them only once `hmckit.tempering` has tuned it.

    Args:
        logdensity: The whole posterior, prior included.
        kernel: A function from a log density to the exact kernel that moves each level.
        log_prior: The prior's normalised log density. Without one, a normal takes its place.
        sample_prior: `key -> position`, one draw from the prior.
        num_levels: The prior and the posterior are two of them.

    Examples:
        >>> kernel = hmckit.tempered(lambda x: -2 * jnp.sum((x**2 - 4) ** 2))
        >>> params = hmckit.Params(step_size=0.2, length=0.6)
        >>> state, (draws, infos) = hmckit.run(key, kernel, kernel.init(key, 2.0), params, 1000)
        >>> bool(draws.min() < 0 < draws.max())
        True
    """
    require_count("num_levels", num_levels, 2)
    require_pair(log_prior, sample_prior)
    if not callable(kernel):
        raise TypeError("kernel must be a function of the log density, such as hmckit.mams.")
    parts = jax.tree.leaves(traits_of(kernel(logdensity)), is_traits)
    if any(not part.exact or part.bounds is not None for part in parts):
        raise ValueError(
            "kernel must be exact and have no bounds, which swaps and jumps would not respect. "
            "Use hmckit.mams, hmc or nuts, and give constraints= in place of bounds."
        )
    value_and_gradient = differentiate(logdensity)
    # Under `jit` each is traced once, however many parts of a step call it.
    logdensity = jax.jit(logdensity)
    log_prior, sample_prior = (f and jax.jit(f) for f in (log_prior, sample_prior))

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(position)
        value, gradient = value_and_gradient(position)
        flat = jnp.asarray(flatten(position))
        value = value.astype(flat.dtype)
        order = jnp.arange(num_levels, dtype=jnp.int32)
        level = Levels(flat, value, flatten(gradient), value, flatten(gradient))
        levels = jax.tree.map(lambda x: jnp.broadcast_to(x, (num_levels, *x.shape)), level)
        found = jax.tree.map(jnp.asarray, empty_modes(flat.size, flat.dtype))
        ladder = Ladder(levels, order, 0 * order, jnp.int32(0), found)
        position = Layout.of(position).unflatten(flat)
        state = State(position, value, gradient, jnp.zeros_like(flat), jnp.int32(0), None, ladder)
        return varying_like(state, state, key)

    def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
        if isinstance(params, Params):
            params = from_plain(params, state.position, num_levels)
        wanted = num_levels - 1, flatten(state.position).size
        if params.scale.shape != wanted:
            raise ValueError(
                f"params.scale has shape {params.scale.shape}, but {num_levels} levels of this "
                f"position need {wanted}. Give initial_params the same position and num_levels."
            )
        params = jax.tree.map(jnp.asarray, params)
        layout = Layout.of(state.position)
        path = Path(logdensity, value_and_gradient, log_prior, sample_prior, kernel, layout, params)
        return _draw(as_key(key), path, state)

    return Kernel(init, step).with_traits(Traits(applies_metric=True))


def _draw(key: Array, path: Path, state: State) -> tuple[State, TemperedInfo]:
    """Any search that the params ask for, and then their sweeps."""
    params = path.params
    ladder = state.extra
    search_key, key = jax.random.split(key)
    # Another kernel may have moved the position, and tuning may have moved the reference.
    own = flatten(state.position), state.logdensity, flatten(state.gradient)
    x, *posterior = (all_.at[-1].set(one) for all_, one in zip(ladder.levels, own, strict=False))
    levels = jax.vmap(path.level_at)(x, tuple(posterior))
    found, searched = _search_if_asked(search_key, path, x, ladder.found)
    mixture = params.modes and path.mixture(params.modes, params.betas.at[0].set(1))

    @jax.jit
    def next_sweep(ladder: Ladder) -> tuple[Ladder, TemperedInfo]:
        return sweep(nth_key(key, ladder.num_sweeps), path, mixture, ladder)

    def add_sweep(n: Array, carry: tuple[Ladder, TemperedInfo]) -> tuple[Ladder, TemperedInfo]:
        ladder, info = next_sweep(carry[0])
        return ladder, select(n == 0, info, _accumulate(carry[1], info, n))

    ladder = ladder._replace(levels=levels, found=None)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(next_sweep, ladder)[1])
    first = varying_like((ladder, nothing), state, params, key)
    ladder, info = lax.fori_loop(0, params.num_sweeps, add_sweep, first)

    last = jax.tree.map(lambda x: x[-1], ladder.levels)
    if mixture:
        cold = Mixture(mixture.modes, mixture.beta[-1], mixture.weights[-1])
        terms = cold.log_terms(cold.modes.residuals(last.position))
        info = info._replace(mode=terms.argmax().astype(jnp.int32))
    state = state._replace(
        position=path.layout.unflatten(last.position),
        logdensity=last.logdensity,
        gradient=path.layout.unflatten(last.gradient),
        num_draws=state.num_draws + 1,
        extra=ladder._replace(found=found),
    )
    # A step that suits a wide mode diverges in a narrow one, harmlessly while jumps carry it.
    diverged = info.diverged & (info.jump_acceptance < 0.1)
    return state, info._replace(num_gradients=info.num_gradients + searched, diverged=diverged)


def _search_if_asked(key: Array, path: Path, x: Array, slots: Any) -> tuple[Any, Array]:
    known = path.params.modes
    num_batches = path.params.search
    if known is None or slots is None or num_batches is None:
        return slots, jnp.int32(0)
    widest = _WIDEST_PRIOR if path.log_prior else _WIDEST_FITTED

    def run(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        arguments = path.posterior, path.draw_reference, widest, x, known, carry[1], num_batches
        return carry[0] & False, *search(key, *arguments)

    # A loop that runs once or never, because under `vmap` a `cond` would always run.
    first = varying_like((num_batches > 0, slots, jnp.int32(0)), key, x)
    return lax.while_loop(lambda carry: carry[0], run, first)[1:]


def _accumulate(total: TemperedInfo, latest: TemperedInfo, count: Array) -> TemperedInfo:
    """Add a sweep's info to that of `count` earlier ones."""
    share = 1 / (count + 1).astype(latest.stones.dtype)

    def combine(name: str, old: Array, new: Array) -> Array:
        if name in ("stones", "bridge"):
            return jnp.logaddexp(old + jnp.log1p(-share), new + jnp.log(share))
        if name.startswith("num_") or new.dtype == bool:
            return old + new  # for flags, either
        is_rate = name.endswith(("acceptance", "rejection", "impossible"))
        return old + share * (new - old) if is_rate else new

    return TemperedInfo(*map(combine, TemperedInfo._fields, total, latest))
