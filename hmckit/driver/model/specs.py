"""Make the engine's `Spec` from a kernel's traits, and from the user's aims for its tuning."""

from dataclasses import replace
from typing import Any

import jax

from hmckit.base import Traits, traits_of
from hmckit.driver.model.named import KernelFactory
from hmckit.engine.spec import Spec
from hmckit.kernels.complete import require_kernel
from hmckit.parts import is_part
from hmckit.validate import require_choice, require_fraction

_TOLERANCE = 0.1  # of an unadjusted sampler's bias, in posterior standard deviations


def spec_for(factory: KernelFactory) -> tuple[Spec, Any]:
    """The spec of a factory's kernels, and their bounds. A bad option is refused here."""
    kernel = factory(lambda position: 0.0)
    require_kernel(kernel)
    parts: list[Traits]
    parts, structure = jax.tree.flatten(traits_of(kernel), is_part)
    for part in parts:
        if part.length is not None:
            require_choice("Traits.length", part.length, ("time", "distance", "decoherence"))
        if part.acceptance != 1:
            require_fraction("Traits.acceptance", part.acceptance)
    bounds = next((part.bounds for part in parts if part.bounds is not None), None)
    # A spec must be hashable, so it notes only that a part has bounds.
    hashable = tuple(x if x.bounds is None else x._replace(bounds=True) for x in parts)
    spec = Spec(hashable, structure)
    return replace(spec, target=spec.traits.acceptance), bounds


def with_aims(name: str, spec: Spec, target: float | None, tolerance: float | None) -> Spec:
    """With the user's `target_acceptance` or `tolerance`, whichever the kernel `name` takes."""
    if all(part.exact for part in spec.parts):
        return _exact(name, spec, target, tolerance)
    return _unadjusted(name, spec, target, tolerance)


def _exact(name: str, spec: Spec, target: float | None, tolerance: float | None) -> Spec:
    if tolerance is not None:
        raise ValueError(f"{name} is exact, so it takes no tolerance of bias.")
    if target is None:
        return spec
    require_fraction("target_acceptance", target)
    return replace(spec, target=float(target), target_is_fixed=True)


def _unadjusted(name: str, spec: Spec, target: float | None, tolerance: float | None) -> Spec:
    if len(spec.parts) > 1:
        raise ValueError(
            "The default warm-up cannot bound the bias of a composed kernel with an unadjusted "
            "part. Give it its own adaptation, with hmckit.Sampler."
        )
    if target is not None:
        raise ValueError(f"This {name} has no accept test. Give tolerance, not target_acceptance.")
    tolerance = _TOLERANCE if tolerance is None else tolerance
    require_fraction("tolerance", tolerance)
    # On a Gaussian, leapfrog's energy variance is about 4b³ at a bias b of the variance. The aim
    # is a bias of half the tolerance.
    return replace(spec, tolerance=float(tolerance), target=0.5 * float(tolerance) ** 3)
