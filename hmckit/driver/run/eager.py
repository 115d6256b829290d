"""An eager `sample`, from its checked arguments to its result."""

import contextlib
import math
import os
import warnings
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from hmckit.base import SamplingWarning
from hmckit.driver.devices.chains import Chains
from hmckit.driver.devices.placement import choose_placement, fetch
from hmckit.driver.model.options import Options
from hmckit.driver.model.recipes import Recipe
from hmckit.driver.model.starts import Start
from hmckit.driver.results.report import least_ess
from hmckit.driver.results.result import Result
from hmckit.driver.run.checkpointing import Checkpointing, call_of
from hmckit.driver.run.progress import Show, progress_bar
from hmckit.driver.run.recording import TooLarge
from hmckit.driver.run.runner import Carry, Runner
from hmckit.driver.storage.saving import Saver
from hmckit.tracing import Computation, gradient_mismatch

MOST_EXTENSION = 32  # times `num_draws`, for `min_ess`
_MARGIN = 1.15  # an ESS is noisy, so aim a little beyond it
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 4


def sample_eagerly(
    key: np.ndarray,
    density: Computation,
    options: Options,
    chain_method: str,
    mesh: Mesh | None,
    folder: str | os.PathLike[str] | None,
    progress: bool,
) -> Result:
    """Start or resume, run, and check. `key` is the two words of one."""
    uneven, dimension = getattr(options.sampler, "uneven", False), options.origin.space.dimension
    placement = choose_placement(
        chain_method,
        mesh,
        options.num_chains,
        dimension,
        uneven,
        density.constants,
        density.has_linalg,
    )
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.default_device(placement.device))
        stack.enter_context(_advice_on_failure())
        saver = None
        if folder is not None:
            call = call_of(key, density, options, placement)
            saver = stack.enter_context(Saver(folder, call, options.num_draws, mesh))
        runner = Runner(Chains(density, options, placement, key))
        starts, wrong_gradient = _checked_starts(runner)
        runner.carry = Carry(runner.warmup.start(starts.states, starts.num_gradients))
        if saver:
            checkpointing = Checkpointing(saver, runner, starts, wrong_gradient)
            runner.saver = checkpointing  # type: ignore[assignment]
            runner.carry = checkpointing.resume(runner.carry)
        del starts
        show = stack.enter_context(progress_bar(progress))
        result = _until_enough(runner, show, wrong_gradient, saver)
        if saver:
            saver.conclude(result._as_data())
        return result


def _checked_starts(runner: Runner) -> tuple[Start, int]:
    """Check the model and its starts while the long programs are traced, before they compile."""
    chains, options, space = runner.chains, runner.options, runner.chains.space
    starter = chains.starter(options.origin.points)[0]
    starter.compile()
    programs = runner.warmup.prepare(starter.outputs.each.states)
    starts, leaf = chains.start(), -1
    if chains.density.needs_gradient_check:
        first = fetch(jax.tree.map(lambda x: x[0], starts.states.position))
        leaf, spent = gradient_mismatch(chains.evaluate, first, space.leaf_sizes)
        extra = np.int32(spent) * (np.arange(chains.placement.num_chains) == 0)
        starts = starts._replace(num_gradients=fetch(starts.num_gradients) + extra)
    if leaf >= 0:
        _report_gradient(options, space.layout.leaf_names()[leaf])
    for program in programs:
        program.compile()
    return starts, int(leaf)


def _report_gradient(options: Options, name: str) -> None:
    """An exact sampler is still right with a wrong gradient, so it may go on."""
    message = (
        f"The gradient for {name} disagrees with finite differences of the log density. Check "
        "any custom_vjp, custom_jvp or stop_gradient."
    )
    if isinstance(options.sampler, Recipe) and options.sampler.rules.tolerance:
        raise ValueError(f"{message} An unadjusted sampler would draw from another distribution.")
    warnings.warn(
        f"{message} The run goes on, but may be very slow.", SamplingWarning, stacklevel=6
    )


def _until_enough(runner: Runner, show: Show, wrong_gradient: int, saver: Saver | None) -> Result:
    options, num_draws = runner.options, runner.options.num_draws
    if options.min_ess and options.keep.streaming:  # moments cannot be cut short
        num_draws = max(num_draws, runner.carry.num_draws)
    while True:
        runner.run(num_draws, show)
        result, most = runner.result(num_draws, wrong_gradient), MOST_EXTENSION * options.num_draws
        if options.min_ess is None or runner.carry.num_draws < num_draws or num_draws >= most:
            return result
        ess = np.nan_to_num(least_ess(result), posinf=0)
        if ess >= options.min_ess:
            return result
        growth = np.clip(_MARGIN * options.min_ess / max(ess, 1), _LEAST_GROWTH, _MOST_GROWTH)
        num_draws = min(math.ceil(growth * num_draws), most)
        try:
            runner.recorder.reserve(num_draws)
        except TooLarge:
            return result
        if saver:
            saver.prepare(num_draws)


@contextlib.contextmanager
def _advice_on_failure() -> Iterator[None]:
    """Warm-up tries points far from the posterior, where a solver in the density may give up."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "callback" not in str(error).lower() or "logdensity" in str(error).partition("\n")[0]:
            raise
        raise type(error)(
            "The log density raised an error while the chains ran. They try points far from the "
            "posterior, where it must return -inf or NaN instead. For Diffrax, Optimistix or "
            "Lineax, pass throw=False and return -inf unless the solver's result is successful. "
            f"The error was: {error}"
        ) from error
