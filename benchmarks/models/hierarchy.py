"""One description of a hierarchical model, from which come its forms and its reference."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid

from benchmarks.models import hierarchical_references as truth
from benchmarks.models.posterior import Posterior
from benchmarks.models.posteriordb import normal
from benchmarks.models.references import stored

UPPER_BOUND = 5.0

# For each way of sampling a scale: its log sd, and the log of that function's slope.
LINKS = {
    "sd": lambda u: (u, 0 * u),
    "variance": lambda u: (u / 2, 0 * u),
    "precision": lambda u: (-u / 2, 0 * u),
    "bounded": lambda u: (float(np.log(UPPER_BOUND)) + log_sigmoid(u), log_sigmoid(-u)),
}


class Block(NamedTuple):
    """Normal effects with one scale, around 0, or `parent` (indices of earlier effects)."""

    size: int
    parent: Any = None
    walk: bool = False  # each effect lies around the one before it


@dataclass(frozen=True)
class Hierarchy:
    """A position holds the fixed effects, the blocks, their scales, and any other scales.

    Attributes:
        rest: `rest(effects, log_sds, *args)`: all of the log density but the blocks' own laws.
        gaussian: Whether the effects are normal given the scales.
    """

    name: str
    num_fixed: int
    blocks: tuple[Block, ...]
    num_scales: int
    rest: Callable
    args: tuple
    gaussian: bool = True

    @property
    def num_effects(self):
        return self.num_fixed + sum(block.size for block in self.blocks)

    def from_standard(self, values, log_sds):
        """The effects, from those of the non-centred form."""
        effects = values[: self.num_fixed]
        for k, block in enumerate(self.blocks):
            steps = values[effects.size : effects.size + block.size] * jnp.exp(log_sds[k])
            own = jnp.cumsum(steps) if block.walk else steps
            effects = jnp.append(effects, own + _parent(block, effects))
        return effects

    def residuals(self, effects):
        """Each block's independent deviations."""
        start = self.num_fixed
        for block in self.blocks:
            own = effects[start : start + block.size] - _parent(block, effects)
            yield jnp.diff(own, prepend=0.0) if block.walk else own
            start += block.size

    def to_standard(self, effects, log_sds):
        parts = [r * jnp.exp(-log_sds[k]) for k, r in enumerate(self.residuals(effects))]
        return jnp.concatenate([effects[: self.num_fixed], *parts])

    def centred(self, effects, log_sds, *args):
        laws = sum(normal(r, log_sds[k]) for k, r in enumerate(self.residuals(effects)))
        return laws + self.rest(effects, log_sds, *args)

    def noncentred(self, values, log_sds, *args):
        effects = self.from_standard(values, log_sds)
        return self.rest(effects, log_sds, *args) - 0.5 * jnp.sum(values[self.num_fixed :] ** 2)

    def posterior(self, centred=True, link="sd"):
        """The model in one form. Whatever the link, its parameters are the sds."""
        n, joint = self.num_effects, self.centred if centred else self.noncentred

        def logdensity(x, *args):
            log_sds, log_slopes = LINKS[link](x[n:])
            return joint(x[:n], log_sds, *args) + jnp.sum(log_slopes)

        def constrain(draws):
            with jax.enable_x64(True):
                sds = np.exp(np.asarray(LINKS[link](draws[..., n:])[0]))
            return np.concatenate([draws[..., :n], sds], -1)

        name = f"{self.name}_{'centred' if centred else 'noncentred'}"
        both = stored(self.name, self.args, self._describe_both_forms)
        return Posterior(
            name if link == "sd" else f"{self.name}_{link}",
            n + self.num_scales,
            logdensity,
            self.args,
            constrain,
            lambda: both()[0 if centred else 1],
            scales=tuple(range(n, n + self.num_scales)),
        )

    def _describe_both_forms(self):
        # Not by NUTS, which misses the far tail of a scale with few levels in the non-centred form.
        integrate = truth.integrate if self.gaussian else truth.integrate_by_laplace
        joint = partial(_with_args, self.centred, self.args)
        effects, log_sds, log_weights = integrate(joint, self.num_effects, self.num_scales)
        forms = effects, jax.vmap(self.to_standard)(effects, log_sds)
        return [truth.describe(np.hstack([x, np.exp(log_sds)]), log_weights) for x in forms]


def _parent(block, effects):
    return 0.0 if block.parent is None else effects[np.asarray(block.parent, np.int32)]


def _with_args(function, args, *leading):
    return function(*leading, *args)
