"""How much a hyperparameter harms, and which coordinates do so, from warm-up draws alone.

A coordinate's strain is half the summed variances of the log curvatures that it sets. It mixes
about 1 + strain times slower than it would if they were constant.
"""

import numpy as np

from hmckit.adapt.funnels.probe import Probe

HARMFUL = 1.0
# Of one log curvature, which then spans a factor of 6. Early draws of eight schools, where a map
# pays fivefold, give 0.54 or more; those of hierarchies with no neck give under 0.4.
_HARMFUL_SD = 0.45
_SLIGHT = 0.25  # of a harmful funnel's severity: not worth a layer, even in a map that is needed
_MOST = 4  # hyperparameters, each of which may cost a layer
_ECHO = 0.1  # of a strain: what its children may still seem to have, once it is accounted for
# A gradient's size is measured as log(|g| + _SOFTENING·median |g|), which has little noise, and
# which grows by _RESPONSE for each unit of the log of its sd.
_SOFTENING = 0.2
_RESPONSE = 0.65


def severity(log_curvatures: np.ndarray, num_directions: int | None = None) -> float:
    """Above 1 for a harmful funnel. The argument has a row for each draw."""
    variances = log_curvatures.var(axis=0)
    strain = variances.mean() * (num_directions or len(variances)) / 2
    return float(max(strain / HARMFUL, variances.max(initial=0) / _HARMFUL_SD**2))


def is_slight(severity: float) -> bool:
    return not severity > _SLIGHT


def hyperparameters(probe: Probe) -> list[int]:
    """The coordinates with a harmful strain, the worst first. Each adds to those before it."""
    positions = probe.draws - probe.centre
    sizes = _log_sizes(probe)
    found: list[int] = []
    least = HARMFUL
    for _ in range(_MOST):
        strains = _strains(positions, sizes)
        strains[found] = 0
        index = int(strains.argmax())
        u = positions[:, index] / np.linalg.norm(positions[:, index])
        positions, sizes = (x - np.outer(u, u @ x) for x in (positions, sizes))
        # Paired with the gradients of other draws, the positions show what chance alone gives.
        chance = max(_strains(np.roll(positions, k, axis=0), sizes).max() for k in (1, 2, 3))
        if not strains[index] > max(least, 2 * chance):
            break
        found.append(index)
        least = max(least, _ECHO * strains[index])
    return found


def _log_sizes(probe: Probe) -> np.ndarray:
    sizes = abs(probe.gradients)
    logs = np.log(sizes + _SOFTENING * np.median(sizes, axis=0) + 1e-30) / _RESPONSE
    return logs - logs.mean(axis=0)


def _strains(positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    n = len(positions)
    u = positions / (positions.std(axis=0) + 1e-30)
    # The squared slopes of all sizes on each coordinate, less their noise and its own size's.
    squares = np.sum(sizes @ sizes.T @ u * u, axis=0) - np.sum(sizes**2)
    own = np.sum(u * sizes, axis=0) ** 2 - np.sum(sizes**2, axis=0)
    return 2 * (squares - own) / n**2
