"""Microcanonical Langevin Monte Carlo."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from hmckit.base import Kernel, LogDensity
from hmckit.dynamics.accept import DIVERGENCE, describe
from hmckit.dynamics.flows import isokinetic, isokinetic_kick, refresh_direction
from hmckit.dynamics.integrators import Integrator, gradients_per_step, integrate, minimal_norm
from hmckit.dynamics.noise import normals_and_uniforms, signs
from hmckit.dynamics.system import System
from hmckit.kernels.build import Draw, Outcome, build_kernel
from hmckit.trees import select

# From this dimension on, signs serve as noise. They cost far less than normals, and their
# error in the sphere's measure falls as 1/d.
_SIGNS_FROM = 64


def mclmc(
    logdensity: LogDensity, *, integrator: Integrator = minimal_norm, weighted: bool = False
) -> Kernel:
    """Unit-speed dynamics whose direction is partly refreshed at each step.

    This is Algorithm 2 of Robnik et al. (arXiv:2212.08549). It has no accept test, so its
    draws carry a bias of order ε². Choose it in high dimensions, where it can take much
    longer steps than an exact kernel. `params.length` is the decoherence length L; about √d
    suits a whitened target. A step that is not finite is undone, reverses the direction
    and sets `info.diverged`.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        weighted: Use the paper's form, which divides the force by d, not d − 1, and puts
            the weight π^(1/d) in `info.log_weight`.
    """
    cost = gradients_per_step(integrator)

    def transition(key: Array, system: System, draw: Draw) -> Outcome:
        start = draw.point
        d, dtype = start.position.size, start.position.dtype
        noise = (
            signs(key, d, dtype) if d >= _SIGNS_FROM else normals_and_uniforms(key, d, 0, dtype)[0]
        )
        direction = refresh_direction(start.momentum, noise, system.step_size / system.length)
        start = start._replace(momentum=direction)

        flow = isokinetic._replace(kick=partial(isokinetic_kick, divisor=d if weighted else d - 1))
        end = integrate(integrator, flow, system, start, system.step_size)
        error = flow.energy_error(start, end)
        sound = error <= DIVERGENCE
        point = select(sound, end, start._replace(momentum=-direction))

        info = describe(sound.astype(dtype), error, flow.energy(point))
        info = info._replace(num_gradients=jnp.int32(cost))
        return Outcome(point, info._replace(log_weight=point.logdensity / d) if weighted else info)

    return build_kernel(logdensity, transition, min_dimension=2, persistent=True)
