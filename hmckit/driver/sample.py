"""One call from a log density to checked draws."""

import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from hmckit.base import LogDensity, Params, PyTree, SamplingWarning
from hmckit.diagnostics.checks import Finding
from hmckit.driver.chains import Chains, is_per_chain
from hmckit.driver.model import Arguments, load_model
from hmckit.driver.placement import choose_placement
from hmckit.driver.recipes import Recipe, Sampler, resolve_sampler
from hmckit.driver.recording import Expectations, Recorder
from hmckit.driver.results.report import Facts, conclude, examine, warning_text
from hmckit.driver.results.result import Result
from hmckit.driver.runner import Runner
from hmckit.driver.starts import Origin, start_chains
from hmckit.driver.storage.checkpoint import Checkpoint, fingerprint
from hmckit.driver.tuning.custom import CustomWarmup
from hmckit.driver.tuning.default import DefaultWarmup
from hmckit.dynamics import metrics
from hmckit.dynamics.noise import host_words
from hmckit.kernels.adaptive_step import check_sigma
from hmckit.trees import Layout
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
) -> Result:
    """Tune a sampler, draw from a log density, and check the draws.

    A doubtful run ends with one `SamplingWarning`. Ctrl-C returns the draws made so far.

    Args:
        key: A JAX key or an int. The same key gives the same draws.
        logdensity: Called as `logdensity(position, *args)`; returns a scalar.
        initial_position: A pytree of floats, where the log density is finite. Each chain starts
            within ±2 of it in unconstrained space, or nearer if the density demands it.
        initial_positions: Instead, starts with a leading axis of chains, used exactly as given.
            They set `num_chains`.
        args: Data. New numbers or arrays of the same shapes compile nothing. Booleans,
            strings and other objects are fixed at compile time.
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

    Examples:
        >>> def logdensity(x, y):
        ...     return -0.5 * jnp.sum((x - y) ** 2)
        >>> result = hmckit.sample(0, logdensity, jnp.zeros(2), args=(3.0,), progress=False)
        >>> result.draws.shape, result.draws.mean(axis=(0, 1)).round()
        ((4, 1000, 2), array([3., 3.]))
    """
    words, chosen, arguments = host_words(key), resolve_sampler(sampler), Arguments.of(args)
    for name, count in (("num_chains", num_chains), ("num_draws", num_draws), ("thin", thin)):
        require_count(name, count)
    if num_warmup is not None:
        num_warmup = require_count("num_warmup", num_warmup, minimum=0)
    origin = Origin.of(initial_position, initial_positions, constraints)
    start, num_chains = origin.points[0], len(origin.points) if origin.exact else int(num_chains)
    params = _checked_params(params, start, num_chains)
    default = isinstance(chosen, Recipe)
    options = chosen.options if isinstance(chosen, Recipe) else {}
    if options.get("sigma") is not None:
        check_sigma(options["sigma"], origin.layout.unflatten(start), "z_range" in options)

    uneven = isinstance(chosen, Recipe) and chosen.uneven
    placement = choose_placement(chain_method, mesh, num_chains, start.size, uneven)
    model = load_model(logdensity, origin.layout, origin.constraints, arguments)
    recorder = Recorder(model, keep, start, num_chains, int(num_draws))
    chains = Chains(
        model, arguments.arrays, placement, words, max(start.nbytes, recorder.draw_bytes)
    )
    folder = None
    if checkpoint is not None:
        settings = {
            "key": words.tolist(),
            "position": _describe(origin.layout),
            "num_chains": num_chains,
            origin.argument: fingerprint(origin.points.astype(np.float32)),
            "constraints": repr(origin.constraints and list(origin.constraints.leaves)),
            "args (data)": fingerprint((arguments.arrays, arguments.static)),
            "sampler": _describe_sampler(chosen),
            "num_warmup": num_warmup,
            "params": fingerprint(params),
            "thin": int(thin),
            "keep": [recorder.streaming, _describe(Layout.of(recorder.example))],
            "chain_method": "vectorised" if placement.vectorised else "threaded or sequential",
        }
        folder = Checkpoint(checkpoint, settings)

    warmup: Any = (DefaultWarmup if default else CustomWarmup)(chains, chosen, num_warmup, params)  # type: ignore[arg-type]
    everywhere = np.broadcast_to(origin.points, (num_chains, start.size))
    warmup.prepare(chains.example_states(warmup.first_kernel, everywhere))
    starts = start_chains(chains, warmup.first_kernel, origin, options.get("bounds"))
    runner = Runner(chains, warmup, recorder, folder, *starts)
    runner.run(int(num_draws), int(thin), progress)

    result = _conclude(runner, origin, int(num_draws))
    if text := warning_text(result):
        warnings.warn(text, SamplingWarning, stacklevel=2)
    return result


def _conclude(runner: Runner, origin: Origin, wanted: int) -> Result:
    """The result of the draws made, which are fewer than `wanted` after Ctrl-C."""
    (warming, made, moments, first_positions), recorder = runner.carry, runner.recorder
    tuned, count, last = warming.stage, min(made, wanted), warming.states
    recipe = runner.warmup.recipe_for(tuned) if isinstance(runner.warmup, DefaultWarmup) else None
    stats = {name: x[:, :count] for name, x in recorder.statistics.items()}
    metric = tuned.params.metric if isinstance(tuned.params, Params) else None
    scale = np.sqrt(np.asarray(metrics.marginal_variances(metric), float))
    notes = []
    if count < wanted:
        message = f"The run was interrupted after {count} of {wanted} draws, which are returned."
        notes.append(Finding("interrupted", None, message))
    if runner.checkpoint and runner.checkpoint.failure:
        message = (
            f"The checkpoint could not be brought up to date ({runner.checkpoint.failure}). The "
            "last good one remains. This result is whole: keep it with result.save."
        )
        notes.append(Finding("checkpoint", None, message))
    moved = np.isin(np.arange(len(last.position)), tuned.moved)
    return conclude(
        draws=recorder.draws(count),
        moments=moments,
        stats=stats,
        params=jax.tree.map(lambda x: np.asarray(x, origin.points.dtype)[()], tuned.params),
        num_gradients=warming.num_gradients + int(stats["num_gradients"].sum(dtype=np.int64)),
        num_warmup=warming.num_steps,
        sampler=recipe.name if recipe else "custom",
        layout=origin.layout,
        ends=examine(
            origin.points, first_positions, last, scale.max(0) if scale.ndim > 1 else scale
        ),
        facts=Facts(tuned.capped, moved, *(tuned.bias or (0.0, 0))),
        tolerance=recipe.tolerance if recipe else None,
        energy_target=recipe.target * last.momentum.shape[1] if recipe else 1.0,
        notes=tuple(notes),
    )


def _checked_params(params: Any, position: np.ndarray, num_chains: int) -> Any:
    if params is None:
        return None
    parts = [params] if isinstance(params, Params) or not isinstance(params, tuple) else params
    for part in parts:
        if not isinstance(part, Params):
            raise TypeError(f"params must be a hmckit.Params, such as result.params, not {part!r}.")
        step_size, length = np.asarray(part.step_size), np.asarray(part.length)
        if not ((step_size > 0) & np.isfinite(step_size)).all() or not (length > 0).all():
            raise ValueError(f"params needs a positive step_size and length, not {part[:2]}.")
        if is_per_chain(part) and {x.shape[:1] for x in map(np.asarray, jax.tree.leaves(part))} != {
            (num_chains,)
        }:
            raise ValueError(
                f"params must be shared, or have a leading axis of {num_chains} chains."
            )
        metrics.checked(jax.device_get(part.metric), position)
    return jax.device_get(params)


def _describe(layout: Layout) -> list[str]:
    leaves = zip(layout.leaf_names(), layout.dtypes, layout.shapes, strict=True)
    return [f"{name}: {dtype}{list(shape)}" for name, dtype, shape in leaves]


def _describe_sampler(sampler: Recipe | Sampler) -> list[Any]:
    if isinstance(sampler, Sampler):
        return ["custom", fingerprint(sampler)]
    name = "auto" if sampler.fallback else sampler.name
    return [name, sampler.target, sorted(sampler.options), fingerprint(sampler.options)]
