"""Find a variable that comes nearer to the edge of its support than its floats can hold.

NumPyro and PyMC compute a density from the constrained value. Where that value rounds to 0 or 1,
the density is wrong: NumPyro clips the value, which leaves the density flat or falling too fast,
and otherwise it is NaN or infinite. The chains then stick, diverge, or miss that mass unseen.
"""

from collections.abc import Collection

import jax.numpy as jnp

from hmckit.base import Numeric
from hmckit.diagnostics.checks import Check, Names
from hmckit.driver.results.result import Result
from hmckit.interop.translation import Translation
from hmckit.trees import flatten, namespace

# A value has underflowed if it is within this factor of the smallest normal float.
_UNDERFLOW_FACTOR = 2
# A draw whose logarithm is this share of the way to underflow starts trajectories that get there.
_NEAR_UNDERFLOW = 2 / 3
# A share is crowded against 1 if the gap is within this many units of rounding.
_ROUNDING_UNITS = 10
# If this share of draws is so crowded, about as much mass or more lies beyond the last float. A
# Beta(0.1, 0.1) has about 4% in float32, and 0.5% in float64.
_CROWDED_SHARE = 0.02


def check_precision(result: Result, model: Translation, altered: Collection[str]) -> None:
    """Add the check to the result. It skips the variables in `altered`, which `keep=` changed."""
    verdict = result._verdict
    if result.draws is None or verdict is None:
        return
    draws = {name: result.draws[name] for name in model.supports if name not in altered}
    draws = {name: x for name, x in draws.items() if x.size}
    if not draws:
        return

    at_fault = {}
    for name, values in draws.items():
        at_fault[name] = _underflows(values, result.doubtful)
        if model.supports[name] != "positive":
            at_fault[name] |= _crowds_one(values, model.supports[name])
    coordinates = flatten(at_fault)

    dtype = next(iter(draws.values())).dtype.name
    advice = "Use a prior with less mass there, or write the model in terms of its logarithm."
    if dtype != "float64":
        advice = f"Use float64: {model.float64_setting}. Or use a prior with less mass there."
    message = (
        f"{dtype} has too little precision for {{name}}, which comes so near the edge of its "
        "support that it is clipped or rounded. The log density is wrong there, so chains may "
        f"stick, diverge or miss that region. {advice}"
    )
    failed = coordinates.any()
    check = Check("precision", failed, message, {}, coordinates.argmax(), Names.of(draws, 2))
    # The cause goes before its symptoms.
    result._verdict = verdict.with_checks([check, *verdict.outcomes()])


def _underflows(values: Numeric, doubtful: Numeric) -> Numeric:
    """For each coordinate, whether it reaches 0, or comes near 0 in a run that has other faults."""
    floats = jnp.finfo(values.dtype)
    smallest = values.min(axis=(0, 1))
    largest = values.max(axis=(0, 1))
    reaches = smallest <= _UNDERFLOW_FACTOR * floats.tiny
    # A variable that is small only because of its units does not span many powers of ten.
    has_long_tail = smallest < floats.eps * largest
    comes_near = (smallest < floats.tiny**_NEAR_UNDERFLOW) & has_long_tail
    return reaches | (comes_near & doubtful)


def _crowds_one(values: Numeric, support: str) -> Numeric:
    """For each coordinate, whether many draws take a share that can hardly be told from 1.

    NumPyro builds a simplex by breaking a stick: each coordinate takes a share of what is left.
    """
    xp = namespace(values)
    least_gap = _ROUNDING_UNITS * jnp.finfo(values.dtype).eps
    if support == "unit_interval":
        crowded = 1 - values < least_gap
    else:
        left_before = xp.flip(xp.flip(values, -1).cumsum(-1), -1)
        crowded = left_before[..., 1:] < least_gap * left_before[..., :-1]
        # The last coordinate takes all that is left, with no rounding.
        crowded = xp.concatenate([crowded, xp.zeros_like(values[..., -1:], bool)], axis=-1)
    return crowded.mean(axis=(0, 1)) > _CROWDED_SHARE
