"""Check that a factory builds its kernel on the log density that it is given.

That density is often not the user's own function. It has the constraints inside, and may be
whitened, tempered, or conditioned on the entries that Gibbs updates set. A kernel that was built on
the user's function instead, as by `lambda _: hmckit.hmc(f)`, would sample the wrong law.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import LogDensity, PyTree
from hmckit.dynamics.reflection import flat_bounds
from hmckit.dynamics.system import in_full_precision
from hmckit.kernels.compose import kernels_of
from hmckit.kernels.shared_bounds import bounds_of_parts
from hmckit.trees import Layout, flatten

KernelFactory = Callable[[LogDensity], Any]

_NUM_POINTS = 8  # at which two densities are compared; several, in case some are not finite
_ROUNDING = 100  # two ways to sum one density differ by fewer units in its last place than this


def require_density_used(
    factory: KernelFactory,
    logdensity: LogDensity,
    position: PyTree,
    params: Any,
    *,
    is_constrained: bool,
    varies: bool,
) -> None:
    """Raise if the kernel, or a part of it, was built on a density other than `logdensity`.

    A factory may ignore its argument if it has the same density from elsewhere, up to a constant.
    That is tested at a few points. Where it cannot be, as when the data are traced or the kernel's
    state has no log density, the factory is believed unless there are constraints.

    Args:
        factory: The user's function from a log density to a kernel.
        logdensity: What the factory will be given.
        position: A start, as that density takes it.
        params: Any that the kernel's step takes.
        is_constrained: Whether that density has constraints inside.
        varies: Whether the factory is given other densities too, as under Gibbs updates.
    """
    num_parts = len(kernels_of(factory(_stand_in)))
    for index in range(num_parts):
        if _calls_argument(factory, index, position, params):
            continue
        if varies:
            raise _ignored(index, num_parts)
        same = _is_same_density(factory(logdensity), index, logdensity, position)
        if same is False or (same is None and is_constrained):
            raise _ignored(index, num_parts)


def require_parts_on_argument(factory: KernelFactory, position: PyTree) -> None:
    """Raise if the kernel is composed, and a part's `init` evaluates some other density."""
    num_parts = len(kernels_of(factory(_stand_in)))
    if num_parts == 1:
        return
    for index in range(num_parts):
        if not _calls_argument(factory, index, position, params=None):
            raise _ignored(index, num_parts)


def _ignored(index: int, num_parts: int) -> ValueError:
    subject = "The kernel" if num_parts == 1 else f"Part {index + 1} of the composed kernel"
    return ValueError(
        f"{subject} never calls the log density that the sampler's factory was given: the factory "
        "ignored its argument. That density has any constraints, Gibbs updates and metric inside, "
        "so a kernel on another one would sample the wrong law. Build every kernel on the "
        "argument, as in lambda logdensity: hmckit.hmc(logdensity)."
    )


def _stand_in(position: PyTree) -> Array:
    """A density that is cheap to trace, for any position."""
    return -jnp.sum(flatten(position) ** 2)


def _calls_argument(factory: KernelFactory, index: int, position: PyTree, params: Any) -> bool:
    """Whether this part of the factory's kernel calls the density that the factory is given.

    One of several parts must call it in `init`, if its state has a log density. For any other, a
    call in the whole kernel's step counts too. With no `params` to try that step, a part whose
    state has no log density is believed.
    """
    was_called = False

    def watched(position: PyTree) -> Array:
        nonlocal was_called
        was_called = True
        return _stand_in(position)

    # The kernel is built afresh for each part. If parts shared a jitted density, only the first
    # of them to be traced would call it.
    kernel = factory(watched)
    part = kernels_of(kernel)[index]
    first = jax.eval_shape(lambda x: part.init(jax.random.key(0), x), position)
    has_value = getattr(first, "logdensity", None) is not None
    if was_called:
        return True
    if params is None:
        return not has_value
    if has_value and part is not kernel:
        return False

    def transition(position: PyTree, params: Any) -> None:
        key = jax.random.key(0)
        kernel.step(key, kernel.init(key, position), params)

    jax.eval_shape(transition, position, params)
    return was_called


def _is_same_density(
    kernel: Any, index: int, logdensity: LogDensity, position: PyTree
) -> bool | None:
    """Whether this part's `init` gives `logdensity` plus a constant. None if that is unknown."""
    part = kernels_of(kernel)[index]
    layout = Layout.of(position)

    @in_full_precision
    def both(point: Array) -> tuple[Any, Array]:
        state = part.init(jax.random.key(0), layout.unflatten(point))
        return getattr(state, "logdensity", None), logdensity(layout.unflatten(point))

    # Under the caller's `jit`, this still gives numbers unless the density's data are traced.
    with jax.ensure_compile_time_eval():
        own, given = jax.jit(jax.vmap(both))(_points_near(position, bounds_of_parts([kernel])))
    if own is None or isinstance(own, jax.core.Tracer) or isinstance(given, jax.core.Tracer):
        return None
    own = np.asarray(own)
    given = np.asarray(given)
    if np.all(own == own[0]):  # a placeholder, from a kernel that needs no density
        return None
    finite = np.isfinite(given)
    if not np.array_equal(np.isfinite(own), finite):
        return False
    if finite.sum() < 2:
        return None
    magnitude = 1 + np.maximum(abs(own[finite]), abs(given[finite]))
    tolerance = _ROUNDING * np.finfo(own.dtype).eps * magnitude
    offset = own[finite] - given[finite]
    # Each offset is the constant to within its own tolerance, so these intervals must all meet.
    return bool((offset - tolerance).max() <= (offset + tolerance).min())


def _points_near(position: PyTree, declared_bounds: list[Any]) -> Array:
    """Flat points at distances from 0.01 to 1 about the start, or about 0 if that is traced."""
    centre = flatten(position)
    if isinstance(centre, jax.core.Tracer):
        centre = np.zeros(centre.shape, centre.dtype)
    radii = np.geomspace(0.01, 1, _NUM_POINTS)[:, None]
    offsets = radii * np.random.default_rng(0).normal(size=(_NUM_POINTS, centre.size))
    points = jnp.asarray(np.asarray(centre) + offsets, centre.dtype)
    for bounds in declared_bounds:
        lower, upper = flat_bounds(bounds, position)
        points = jnp.clip(points, lower[None], upper[None])
    return points
