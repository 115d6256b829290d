"""How much a hyperparameter harms, and which coordinates do so, from warm-up draws alone.

A coordinate's strain is half the summed variances of the log curvatures that it sets. It mixes
about 1 + strain times slower than it would if they were constant.

A gradient's sd is the root of its coordinate's curvature. So a regression of the log sizes of the
warm-up's gradients on one coordinate estimates that coordinate's strain, with no probe.
"""

import numpy as np

from hmckit.adapt.funnels.probe import Probe

# A strain that halves the rate of mixing.
HARMFUL = 1.0
# A single log curvature is harmful if it has this sd, and so spans a factor of 6. Early draws of
# eight schools, where a map pays fivefold, give 0.54 or more. Hierarchies with no neck give
# under 0.4.
_HARMFUL_SD = 0.45
# A funnel of no more than this severity is not worth a layer, even in a map that is needed anyway.
_SLIGHT = 0.25
# The most hyperparameters to find, since each may cost a layer.
_MOST = 4
# Once a hyperparameter is accounted for, its children may still seem to have this share of its
# strain. So a later one must have more.
_ECHO = 0.1
# A strain must be this many times the largest that chance gives.
_ABOVE_CHANCE = 2
# A gradient's size is measured as log(|g| + _SOFTENING·median |g|), which is less noisy than
# log |g|.
_SOFTENING = 0.2
# That measure grows by this much for each unit of the log of the gradient's sd.
_RESPONSE = 0.65


def severity(log_curvatures: np.ndarray, num_directions: int | None = None) -> float:
    """A funnel's harm, scaled so that above 1 it is worth a map.

    It is harmful if its strain is, or if any one of its curvatures varies much. `log_curvatures`
    has a row for each draw. Its columns stand for `num_directions`, if that is given.
    """
    variances = log_curvatures.var(axis=0)
    strain = variances.mean() * (num_directions or len(variances)) / 2
    worst_direction = variances.max(initial=0) / _HARMFUL_SD**2
    return float(max(strain / HARMFUL, worst_direction))


def is_slight(severity: float) -> bool:
    """Whether a funnel is not worth a layer. One whose severity is NaN is not."""
    return not severity > _SLIGHT


def hyperparameters(probe: Probe) -> list[int]:
    """The coordinates with a harmful strain, the worst first.

    This is a forward stepwise regression, so each must explain what those before it do not.
    """
    positions = probe.draws - probe.centre
    sizes = _log_sizes(probe)
    found: list[int] = []
    least = HARMFUL
    for _ in range(_MOST):
        strains = _strains(positions, sizes)
        strains[found] = 0
        index = int(strains.argmax())
        unit = positions[:, index] / np.linalg.norm(positions[:, index])
        positions = positions - np.outer(unit, unit @ positions)
        sizes = sizes - np.outer(unit, unit @ sizes)
        # Paired with the gradients of other draws, the positions show what chance alone gives.
        mispaired = (np.roll(positions, shift, axis=0) for shift in (1, 2, 3))
        chance = max(_strains(rolled, sizes).max() for rolled in mispaired)
        if not strains[index] > max(least, _ABOVE_CHANCE * chance):
            break
        found.append(index)
        least = max(least, _ECHO * strains[index])
    return found


def _log_sizes(probe: Probe) -> np.ndarray:
    """A noisy estimate of the log sd of each gradient at each draw, less its mean over draws."""
    sizes = abs(probe.gradients)
    logs = np.log(sizes + _SOFTENING * np.median(sizes, axis=0) + 1e-30) / _RESPONSE
    return logs - logs.mean(axis=0)


def _strains(positions: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each coordinate's strain, from the slopes of the other coordinates' log sizes on it.

    On a standardised coordinate u, a slope is Σ u·size / n. A log curvature is twice a log size, so
    the strain is twice the sum of the squared slopes. Noise alone adds Σ size² / n² to each square.
    """
    n = len(positions)
    u = positions / (positions.std(axis=0) + 1e-30)
    # The product of the sizes with themselves is n × n, so no d × d matrix of slopes is formed.
    of_all = np.sum(sizes @ sizes.T @ u * u, axis=0) - np.sum(sizes**2)
    of_itself = np.sum(u * sizes, axis=0) ** 2 - np.sum(sizes**2, axis=0)
    return 2 * (of_all - of_itself) / n**2
