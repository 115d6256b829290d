"""Starting points: spread about one position, or exactly as given."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit import constraints as transforms
from hmckit.base import PyTree, State
from hmckit.diagnostics.checks import num_superchains
from hmckit.driver.chains import Chains
from hmckit.driver.recipes import KernelFactory
from hmckit.dynamics.reflection import flat_bounds, require_inside
from hmckit.trees import Layout, as_floats, flatten

_RADIUS = 2.0
_TRIES = 60
_SHARED_FROM = 64  # this many chains start in groups, which is what nested R-hat compares


class Origin(NamedTuple):
    """What the user gave, in unconstrained space."""

    points: np.ndarray  # one row to spread about, or a row for each chain
    exact: bool
    layout: Layout
    constraints: Any

    @property
    def argument(self) -> str:
        return "initial_positions" if self.exact else "initial_position"

    @classmethod
    def of(cls, position: PyTree, positions: PyTree, constraints: Any) -> "Origin":
        if (position is None) == (positions is None):
            raise ValueError(
                "Give exactly one of initial_position (one pytree, spread out for each chain) "
                "and initial_positions (with a leading axis of chains)."
            )
        if positions is None:
            batch = jax.tree.map(lambda x: x[None], _on_host(position, "initial_position"))
        else:
            batch = _on_host(positions, "initial_positions")
            lengths = [x.shape[0] if x.ndim else 0 for x in jax.tree.leaves(batch)]
            if len(set(lengths)) > 1 or 0 in lengths:
                raise ValueError(
                    "Every leaf of initial_positions needs the same leading axis of chains, but "
                    f"their lengths are {lengths}. For a single point use initial_position."
                )
        if constraints is not None:
            constraints = transforms.resolve(constraints, jax.tree.map(lambda x: x[0], batch))
            batch = transforms.unconstrain(batch, constraints)
        layout = Layout.of(jax.tree.map(lambda x: x[0], batch))
        return cls(flatten(batch, batch_axes=1), positions is not None, layout, constraints)


def start_chains(
    chains: Chains, kernel: KernelFactory, origin: Origin, bounds: Any
) -> tuple[State, int]:
    """States whose density and gradient are finite, and the gradients spent to find them."""
    count, d = chains.placement.num_chains, origin.points.shape[1]
    lower, upper = np.array(-np.inf), np.array(np.inf)
    if bounds is not None:
        for point in origin.points:
            require_inside(bounds, origin.layout.unflatten(point))
        lower, upper = map(np.asarray, flat_bounds(bounds, origin.layout.unflatten(point)))

    states = chains.init(kernel, np.broadcast_to(origin.points, (count, d)))
    _require_finite(states, origin)
    if origin.exact:
        return states, count

    low, high = (
        np.maximum(lower - origin.points, -_RADIUS),
        np.minimum(upper - origin.points, _RADIUS),
    )
    groups = np.arange(count)
    if count >= _SHARED_FROM:
        groups //= count // num_superchains(count)
    generator, pending = np.random.default_rng(chains.words[0]), np.ones(count, bool)
    for attempt in range(_TRIES):
        offsets = generator.uniform(low, high, (groups[-1] + 1, d))[groups] * 0.5**attempt
        proposals = (origin.points + offsets).astype(origin.points.dtype)
        states = chains.init(kernel, np.where(pending[:, None], proposals, states.position))
        pending = ~_is_finite(states)
        if not pending.any():
            return states, count * (attempt + 2)
    raise ValueError(
        "The log density is finite at initial_position, but nowhere around it. Start inside "
        "the support, not on its edge, or declare the support with constraints=."
    )


def _on_host(position: PyTree, argument: str) -> PyTree:
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(position)):
        raise TypeError("sample cannot run under jit or vmap. There, use hmckit.warmup and run.")
    return jax.tree.map(np.asarray, as_floats(position, argument))


def _is_finite(states: State) -> np.ndarray:
    return np.isfinite(states.logdensity) & np.isfinite(states.gradient).all(axis=1)


def _require_finite(states: State, origin: Origin) -> None:
    for chain in np.flatnonzero(~_is_finite(states) | ~np.isfinite(states.position).all(axis=1)):
        where = f"{origin.argument}[{chain}]" if origin.exact else origin.argument
        position, gradient = (
            np.flatnonzero(~np.isfinite(x[chain])) for x in (states.position, states.gradient)
        )
        if position.size:
            raise ValueError(f"{where} is not finite at {origin.layout.name(position[0])}.")
        culprit = origin.layout.name(gradient[0]) if gradient.size else None
        if np.isfinite(states.logdensity[chain]):
            raise ValueError(
                f"The gradient of the log density is not finite at {where}, for {culprit}. Start "
                "elsewhere. Usual causes are a sqrt or norm at 0, or a NaN in the unused branch "
                "of a jnp.where."
            )
        suspects = culprit or " or ".join(origin.layout.leaf_names()[:8])
        raise ValueError(
            f"The log density is {states.logdensity[chain]}, not finite, at {where}. Check the "
            f"value of {suspects} there, and the data for NaN. Start inside the support, or "
            "declare it with constraints=."
        )
