"""One call from a log density to checked draws."""

import contextlib
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
from jax.sharding import Mesh

from hmckit.base import LogDensity, Params, PyTree, SamplingWarning
from hmckit.diagnostics.blocks import is_traced
from hmckit.driver.devices.placement import require_placement
from hmckit.driver.model.density import Expectations, Keep
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe, Sampler, resolve_sampler
from hmckit.driver.model.starts import Origin
from hmckit.driver.results.report import warning_text
from hmckit.driver.results.result import Result
from hmckit.driver.run.eager import sample_eagerly
from hmckit.driver.run.recording import require_room
from hmckit.driver.traced import sample_traced
from hmckit.dynamics.noise import as_key, host_words
from hmckit.tracing import check_indices, no_mesh, plain_settings
from hmckit.validate import require_count


def sample(
    key: jax.Array | int,
    logdensity: LogDensity,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    args: tuple[Any, ...] = (),
    sampler: str | Recipe | Sampler = "auto",
    num_chains: int = 4,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    params: Params | None = None,
    constraints: Any = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | Expectations | None = None,
    chain_method: str = "auto",
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    min_ess: float | None = None,
) -> Result:
    """Tune a sampler, draw from a log density, and check the draws.

    A doubtful run ends with one `SamplingWarning`. Ctrl-C returns the draws made so far.
    Under `jit` or `vmap` the run is one program: read `result.doubtful` in place of the warning.

    Args:
        key: A JAX key or an int. The same key gives the same draws.
        logdensity: Called as `logdensity(position, *args)`; returns a scalar.
        initial_position: A pytree of floats, where the log density is finite. Each chain starts
            within ±2 of it in unconstrained space, or nearer if the density demands it.
        initial_positions: Instead, starts with a leading axis of chains, used exactly as given.
            They set `num_chains`.
        args: Data, which reach the log density as they are. New data of the same shapes compile
            nothing, here or in a closure.
        sampler: "auto" (always exact), "nuts", "hmc", "fdhmc", "mams", "mclmc", "mchmc",
            "adaptive_step_hmc" or "billiard"; a `recipe` with options; or your own `Sampler`.
        num_chains: The number of chains.
        num_draws: Draws to keep from each chain. One draw of "mclmc" or "mchmc" is the steps
            that cover one decoherence length.
        num_warmup: Steps of warm-up. None takes as many as the target needs, up to a cap.
        params: Tuning from an earlier result of the same sampler. Warm-up then only takes
            the chains to the typical set.
        constraints: The support of the leaves that have one, such as
            `{"tau": hmckit.constraints.positive}`. The Jacobian is added for you.
        thin: Keep one draw in this many.
        keep: A function from a position to the pytree to store, or `hmckit.expectations(...)`.
        chain_method: "vectorised", "threaded", "sequential", or "auto" to choose by rule.
        mesh: Devices to share the chains among, on one host or many.
        checkpoint: A folder to write to as the run goes. The same call resumes from it, and a
            larger `num_draws` extends it.
        progress: Show a progress bar.
        min_ess: Go on beyond `num_draws`, to at most 32 times as many, until every bulk and tail
            ESS is this large.

    Examples:
        >>> def logdensity(x, y):
        ...     return -0.5 * jnp.sum((x - y) ** 2)
        >>> result = hmckit.sample(0, logdensity, jnp.zeros(2), args=(3.0,), progress=False)
        >>> result.draws.shape, result.draws.mean(axis=(0, 1)).round()
        ((4, 1000, 2), array([3., 3.]))
    """
    result = fit(**locals())
    warn(result)
    return result


def fit(
    key: jax.Array | int,
    logdensity: LogDensity,
    initial_position: PyTree = None,
    *,
    initial_positions: PyTree = None,
    args: tuple[Any, ...] = (),
    sampler: str | Recipe | Sampler = "auto",
    num_chains: int = 4,
    num_draws: int = 1000,
    num_warmup: int | None = None,
    params: Params | None = None,
    constraints: Any = None,
    thin: int = 1,
    keep: Callable[[PyTree], PyTree] | Expectations | None = None,
    chain_method: str = "auto",
    mesh: Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    min_ess: float | None = None,
    watched: Collection[str] | None = None,
) -> Result:
    """`sample` without its warning. The checks skip the names of draws that are `watched`."""
    with plain_settings(), contextlib.ExitStack() as stack:
        # Under `jit` even a constant becomes a tracer.
        traced = is_traced(key, initial_position, initial_positions, args, jax.device_put(0))
        if not traced:
            stack.enter_context(no_mesh())
        words: Any = as_key(key) if traced else host_words(key)
        chosen = resolve_sampler(sampler)
        require_placement(chain_method, mesh)
        origin = Origin.of(initial_position, initial_positions, constraints)
        require_count("num_chains", num_chains)
        options = Options(
            origin=origin,
            sampler=chosen,
            num_chains=len(origin.points) if origin.exact else int(num_chains),
            num_draws=require_count("num_draws", num_draws),
            num_warmup=None if num_warmup is None else require_count("num_warmup", num_warmup, 0),
            params=params if is_traced(params) else jax.device_get(params),
            thin=require_count("thin", thin),
            keep=Keep.of(keep, origin.space),
            min_ess=min_ess,
            watched=watched,
        )
        if not traced:
            require_room(options, options.num_draws)
        density = origin.space.trace_density(logdensity, args)
        check_indices(density, origin.first)
        if not (traced or is_traced(density.constants, options.keep.constants, params)):
            return sample_eagerly(words, density, options, chain_method, mesh, checkpoint, progress)
        _require_traceable(options, checkpoint=checkpoint, min_ess=min_ess, mesh=mesh)
        return sample_traced(key, density, options)


def warn(result: Result) -> None:
    """Raise a run's one `SamplingWarning` at the caller's caller, if it needs one."""
    if isinstance(result.num_warmup, int) and (text := warning_text(result)):
        warnings.warn(text, SamplingWarning, stacklevel=3)


def _require_traceable(options: Options, **arguments: Any) -> None:
    remedies = {
        "checkpoint": "Save the result afterwards",
        "min_ess": "Raise num_draws or thin",
        "mesh": "Shard the fits, or use hmckit.tune with axis_name in a shard_map",
    }
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(
                f"{name}= needs the host, so it cannot be used under jit or vmap. "
                f"{remedies[name]}, or call sample outside them."
            )
    sampler, params = options.sampler, options.params
    known = isinstance(sampler, Recipe) and params is not None and not is_traced(params)
    if known and sampler.for_params(params) is not sampler:  # type: ignore[union-attr]
        raise ValueError("These params are of NUTS. Under jit or vmap, say so with sampler='nuts'.")
