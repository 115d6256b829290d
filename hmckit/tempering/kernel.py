"""Non-reversible parallel tempering, with jumps between modes at every level."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.base import Kernel, LogDensity, Params, PyTree, State, Traits, traits_of
from hmckit.dynamics.noise import as_key, nth_key
from hmckit.dynamics.system import differentiate
from hmckit.kernels.mams import mams
from hmckit.tempering import warm_start
from hmckit.tempering.modes import Mixture, Modes, empty_modes
from hmckit.tempering.once import only_if
from hmckit.tempering.path import Path
from hmckit.tempering.prior import require_pair
from hmckit.tempering.records import FIRST_SEARCH, Ladder, Levels, TemperedInfo, from_plain
from hmckit.tempering.search import search
from hmckit.tempering.sweep import is_traits, sweep
from hmckit.trees import Layout, as_floats, flatten, select, varying_like
from hmckit.validate import require_count

_USEFUL_JUMP_ACCEPTANCE = 0.1  # below this, jumps cannot make up for a kernel that diverges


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

    Returns:
        A `Kernel`. Its `step` takes plain `Params`, or those of `tempering.initial_params`.

    Raises:
        TypeError: If `kernel` or a part of the prior is not a function.
        ValueError: If `kernel` is not exact or has bounds, if only half of the prior is given, or
            if `num_levels` is below 2.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import hmckit
        >>> key = jax.random.key(0)
        >>> kernel = hmckit.tempered(lambda x: -2 * jnp.sum((x**2 - 4) ** 2))
        >>> params = hmckit.Params(step_size=0.2, length=0.6)
        >>> state, (draws, infos) = hmckit.run(key, kernel, kernel.init(key, 2.0), params, 1000)
        >>> bool(draws.min() < 0 < draws.max())
        True

    References:
        Syed, Bouchard-Côté, Deligiannidis and Doucet (2022), on non-reversible tempering.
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
    if log_prior is not None and sample_prior is not None:
        log_prior = jax.jit(log_prior)
        sample_prior = jax.jit(sample_prior)

    def init(key: Array, position: PyTree) -> State:
        position = as_floats(position)
        value, gradient = value_and_gradient(position)
        flat = jnp.asarray(flatten(position))
        value = value.astype(flat.dtype)
        # The reference depends on the params, so each step fills in its two fields.
        level = Levels(flat, value, flatten(gradient), value, flatten(gradient))
        ladder = Ladder(
            levels=jax.tree.map(lambda x: jnp.broadcast_to(x, (num_levels, *x.shape)), level),
            replicas=jnp.arange(num_levels, dtype=jnp.int32),
            legs=jnp.zeros(num_levels, jnp.int32),
            num_sweeps=jnp.int32(0),
            found=jax.tree.map(jnp.asarray, empty_modes(flat.size, flat.dtype)),
        )
        state = State(
            position=Layout.of(position).unflatten(flat),
            logdensity=value,
            gradient=gradient,
            momentum=jnp.zeros_like(flat),
            num_draws=jnp.int32(0),
            extra=ladder,
        )
        return varying_like(state, state, key)

    def step(key: Array, state: State, params: Any) -> tuple[State, Any]:
        if isinstance(params, Params):
            params = from_plain(params, state.position, num_levels)
        wanted = (num_levels - 1, flatten(state.position).size)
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
    search_key, sweeps_key = jax.random.split(key)
    ladder = state.extra._replace(levels=_current_levels(path, state))
    found, search_gradients = _search_if_asked(search_key, path, ladder)
    # Level 0 never jumps. Its place holds a copy of the last level's mixture: see `sweep`.
    mixture = params.modes and path.mixture(params.modes, params.betas.at[0].set(1))
    ladder, info = _sweeps(sweeps_key, path, mixture, ladder._replace(found=None))

    last = jax.tree.map(lambda x: x[-1], ladder.levels)
    if mixture:
        coldest = Mixture(mixture.modes, mixture.beta[-1], mixture.weights[-1])
        terms = coldest.log_terms(coldest.modes.residuals(last.position))
        info = info._replace(mode=terms.argmax().astype(jnp.int32))
    state = state._replace(
        position=path.layout.unflatten(last.position),
        logdensity=last.logdensity,
        gradient=path.layout.unflatten(last.gradient),
        num_draws=state.num_draws + 1,
        extra=ladder._replace(found=found),
    )
    # A step that suits a wide mode diverges in a narrow one. That does no harm, and so is not
    # reported, while jumps move the chain into, within and out of the narrow mode.
    diverged = info.diverged & (info.jump_acceptance < _USEFUL_JUMP_ACCEPTANCE)
    num_gradients = info.num_gradients + search_gradients
    return state, info._replace(num_gradients=num_gradients, diverged=diverged)


def _current_levels(path: Path, state: State) -> Levels:
    """Another kernel may have moved the position, and tuning may have moved the reference."""
    old = state.extra.levels
    positions = old.position.at[-1].set(flatten(state.position))
    logdensities = old.logdensity.at[-1].set(state.logdensity)
    gradients = old.gradient.at[-1].set(flatten(state.gradient))
    return jax.vmap(path.level_at)(positions, (logdensities, gradients))


def _search_if_asked(key: Array, path: Path, ladder: Ladder) -> tuple[Modes | None, Array]:
    """The new `Ladder.found`, and the gradients that were spent on it."""
    params = path.params
    modes = params.modes
    slots = ladder.found
    if modes is None or slots is None or params.search is None:
        return slots, jnp.int32(0)
    positions = ladder.levels.position
    is_trial = warm_start.is_warm(params, ladder.num_sweeps)

    def run() -> tuple[Modes, Array]:
        # A warm start's modes and reference describe another posterior. So it searches as a cold
        # start does, and takes its modes only as further places to climb from.
        as_cold = warm_start.with_cold_reference(params, positions[-1])
        found = search(
            key,
            replace(path, params=select(is_trial, as_cold, params)),
            positions,
            known=select(is_trial, modes.emptied(), modes),
            earlier=select(is_trial, modes, modes.emptied()),
            slots=slots,
            num_batches=jnp.where(is_trial, FIRST_SEARCH, params.num_batches),
        )
        return found.modes, found.num_gradients

    unsearched = varying_like((slots, jnp.int32(0)), key, positions)
    return only_if(is_trial | (params.num_batches > 0), run, unsearched)


def _sweeps(
    key: Array, path: Path, mixture: Mixture | None, ladder: Ladder
) -> tuple[Ladder, TemperedInfo]:
    """The sweeps of one draw, and one info for them all."""

    @jax.jit  # so that it is traced once, for its shapes and for the loop
    def next_sweep(ladder: Ladder) -> tuple[Ladder, TemperedInfo]:
        return sweep(nth_key(key, ladder.num_sweeps), path, mixture, ladder)

    def add_sweep(count: Array, carry: tuple[Ladder, TemperedInfo]) -> tuple[Ladder, TemperedInfo]:
        ladder, total = carry
        ladder, info = next_sweep(ladder)
        return ladder, select(count == 0, info, _accumulate(total, info, count))

    _, info_shapes = jax.eval_shape(next_sweep, ladder)
    no_info = jax.tree.map(jnp.zeros_like, info_shapes)
    first = varying_like((ladder, no_info), ladder, path.params, key)
    return lax.fori_loop(0, path.params.num_sweeps, add_sweep, first)


def _accumulate(total: TemperedInfo, latest: TemperedInfo, count: Array) -> TemperedInfo:
    """Add a sweep's info to that of `count` earlier ones."""
    share = 1 / (count + 1).astype(latest.stones.dtype)

    def combine(name: str, old: Array, new: Array) -> Array:
        if name in ("stones", "bridge"):  # these are the logs of means
            return jnp.logaddexp(old + jnp.log1p(-share), new + jnp.log(share))
        if new.dtype == bool:
            return old | new
        if name.startswith("num_"):
            return old + new
        if name.endswith(("acceptance", "rejection", "impossible")):  # these are means
            return old + share * (new - old)
        return new

    return TemperedInfo(*map(combine, TemperedInfo._fields, total, latest))
