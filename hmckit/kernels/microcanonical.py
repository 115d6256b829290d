"""The transition that MCHMC and MCLMC share: disturb the direction, then take one step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity, State, Traits
from hmckit.dynamics import flows
from hmckit.dynamics.accept import DIVERGENCE, describe
from hmckit.dynamics.balanced import balanced_step
from hmckit.dynamics.hamiltonians import (
    Hamiltonian,
    Newtonian,
    distance_step,
    isokinetic,
    newtonian_step,
)
from hmckit.dynamics.integrators import (
    Integrator,
    coefficients,
    gradients_per_step,
    minimal_norm,
    yoshida,
)
from hmckit.dynamics.system import System
from hmckit.kernels.build import Departure, Outcome, build_kernel
from hmckit.trees import select


class _Memory(NamedTuple):
    travelled: Array | None  # the distance since the last bounce
    highest: Array | None  # the highest log density so far, which sets Newton's unit of time


def microcanonical_kernel(
    logdensity: LogDensity,
    hamiltonian: Hamiltonian,
    integrator: Integrator | None,
    decohere: Callable[..., tuple[Callable[[Array], Array], Array | None]],
    *,
    measures_distance: bool = False,
) -> Kernel:
    """An unadjusted kernel that keeps its direction from one draw to the next.

    `decohere(key, system, direction, travelled)` returns two things: a function that adds this
    step's noise to a direction, and the new distance `travelled` since the last bounce. That
    distance is None unless `measures_distance`.
    """
    if not isinstance(hamiltonian, Hamiltonian):
        raise TypeError(
            "hamiltonian must be one of hmckit.hamiltonians: isokinetic, variable_mass, "
            f"newtonian, power(q) or relativistic(). Got {hamiltonian!r}."
        )
    is_newtonian = isinstance(hamiltonian, Newtonian)
    balanced = integrator is None and hamiltonian == isokinetic
    if integrator is None:
        integrator = yoshida if is_newtonian else minimal_norm
    cost = gradients_per_step(integrator)

    def remember(key: Array, state: State) -> _Memory:
        travelled = jnp.zeros_like(state.logdensity) if measures_distance else None
        highest = jnp.full_like(state.logdensity, -jnp.inf) if is_newtonian else None
        return _Memory(travelled, highest)

    def transition(key: Array, system: System, draw: Departure) -> Outcome:
        travelled, highest = draw.extra
        disturb, travelled = decohere(key, system, draw.point.momentum, travelled)
        # A step that is undone reverses this disturbed direction, and not the old one. Otherwise a
        # chain in a corner could try the same two directions for ever.
        start = draw.point._replace(momentum=disturb(draw.point.momentum))
        if balanced:
            end = balanced_step(system, draw.point, disturb)
            error = flows.isokinetic.energy_error(start, end)
        elif isinstance(hamiltonian, Newtonian):
            highest = jnp.maximum(highest, start.logdensity)
            end, error = newtonian_step(highest, integrator, system, start)
        else:
            end, error = distance_step(hamiltonian, integrator, system, start)

        # Far from the typical set every step has a huge error, so one that climbs is kept.
        climbs = (end.logdensity > start.logdensity) & (error < jnp.inf)
        kept = (error <= DIVERGENCE) | climbs
        point = select(kept, end, start._replace(momentum=-start.momentum))

        info = describe(kept.astype(error.dtype), error, point.work - point.logdensity)
        info = info._replace(num_gradients=jnp.int32(cost))
        if not isinstance(hamiltonian, Newtonian) and hamiltonian != isokinetic:
            info = info._replace(
                log_weight=hamiltonian.log_weight(point.logdensity, point.momentum.size)
            )
        return Outcome(point, info, _Memory(travelled, highest))

    kernel = build_kernel(
        logdensity,
        transition,
        min_dimension=hamiltonian.min_dimension,
        persistent=True,
        init_extra=remember,
    )
    return kernel.with_traits(
        Traits(
            applies_metric=True,
            length="decoherence",
            step_is_distance=True,
            exact=False,
            integrator=None if balanced else coefficients(integrator),
        )
    )
