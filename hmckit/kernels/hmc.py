"""Hamiltonian Monte Carlo."""

from hmckit.base import Kernel, LogDensity
from hmckit.dynamics.flows import canonical
from hmckit.dynamics.integrators import Integrator, leapfrog
from hmckit.kernels.trajectory import trajectory_kernel


def hmc(
    logdensity: LogDensity,
    *,
    integrator: Integrator = leapfrog,
    adjusted: bool = True,
    jitter: float = 0.5,
    max_steps: int = 1024,
) -> Kernel:
    """Hamiltonian Monte Carlo with a jittered integration time (Duane et al., 1987).

    Choose it for a plain exact kernel whose vectorised chains all take the same number of
    steps. `params.length` is the mean integration time; about 1.5 suits a whitened target.

    Args:
        logdensity: A function of the position, up to a constant.
        integrator: One of `hmckit.integrators`, or your own coefficients.
        adjusted: If False, skip the accept test. The draws then have a bias of order ε².
        jitter: The time varies by this fraction either way, which avoids resonances.
        max_steps: A longer trajectory is cut short, and sets `info.capped`.

    Example:
        >>> kernel = hmckit.hmc(lambda x: -0.5 * jnp.sum(x**2))
        >>> state = kernel.init(key, jnp.zeros(3))
        >>> state, info = kernel.step(key, state, hmckit.Params(step_size=0.5, length=1.5))
        >>> int(info.num_gradients)
        3
    """
    return trajectory_kernel(
        logdensity, canonical, integrator, jitter, max_steps, adjusted=adjusted
    )
