"""The samplers that have names."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hmckit.base import Info, Kernel, LogDensity, Params, State, traits_of
from hmckit.dynamics.balanced import for_leapfrog as isokinetic
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.integrators import leapfrog
from hmckit.kernels.adaptive_step import adaptive_step_hmc
from hmckit.kernels.billiard import billiard
from hmckit.kernels.compose import compose
from hmckit.kernels.fdhmc import fdhmc
from hmckit.kernels.hmc import hmc
from hmckit.kernels.mams import mams
from hmckit.kernels.mchmc import mchmc
from hmckit.kernels.mclmc import mclmc
from hmckit.kernels.nuts import nuts
from hmckit.kernels.trajectory import trajectory_kernel
from hmckit.trees import select

NAMED: dict[str, Any] = {
    "auto": mams,
    "nuts": nuts,
    "hmc": hmc,
    "fdhmc": fdhmc,
    "mams": mams,
    "mclmc": mclmc,
    "mchmc": mchmc,
    "adaptive_step_hmc": adaptive_step_hmc,
    "billiard": billiard,
}


def billiard_cycle(logdensity: LogDensity, **options: Any) -> Kernel:
    """Billiards along a contour, then a short MAMS trajectory to another, under one `Params`."""
    partner = mams(logdensity)
    cycle = compose(billiard(logdensity, **options), partner)

    def step(key: Array, state: State, params: Params) -> tuple[State, Info]:
        # One bounce a draw gives the most effective samples per gradient.
        state, info = cycle.step(key, state, (Params(1.0, 1.0, params.metric), params))
        return state, Info(*info)

    traits = traits_of(partner)._replace(tunes_on_energy=True, uneven=True)
    return Kernel(cycle.init, step).with_traits(traits)


def hmc_or_mams(logdensity: LogDensity, is_mams: Array, max_halvings: int) -> Kernel:
    """MAMS, and the HMC that brings its chains to the typical set, in one program.

    For a small model, compiling is most of a run.
    """
    flow = isokinetic._replace(
        momentum=lambda noise: jnp.where(is_mams, isokinetic.momentum(noise), noise),
        kinetic=lambda p: jnp.where(is_mams, isokinetic.kinetic(p), canonical.kinetic(p)),
        kick=lambda p, time: select(is_mams, isokinetic.kick(p, time), canonical.kick(p, time)),
    )
    halvings = jnp.where(is_mams, max_halvings, 0).astype(jnp.int32) if max_halvings else 0
    return trajectory_kernel(
        logdensity, flow, leapfrog, 0.5, 1024, max_halvings=halvings, min_dimension=2
    )
