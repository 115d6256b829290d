"""The user's model as compiled functions of batches of flat positions."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import LogDensity, Numeric, PyTree
from hmckit.dynamics.metrics import matmul
from hmckit.dynamics.system import differentiate
from hmckit.importance.edges import Edges, constrain, find_edges, unconstrain
from hmckit.importance.pilot import Particles, robust_scale
from hmckit.importance.trajectories import Draw, Model, Settings, all_lengths
from hmckit.tracing import Computation, check_indices, trace, trace_density
from hmckit.trees import Layout, flatten

BATCH = 1024  # particles of the pilot, and trajectories in memory at once
MAX_LENGTHS = 1024


class Launch(NamedTuple):
    """Where trajectories start: a mixture of normals fitted to the posterior, or the prior."""

    log_shares: Numeric
    means: Numeric
    factors: Numeric  # square roots of the covariances at temperature 1
    inverses: Numeric
    log_determinants: Numeric
    from_prior: Numeric = False


class Integrand(NamedTuple):
    """Compiled functions, which take `(constants, edges)` first and work in free coordinates."""

    layout: Layout
    sample_prior: Callable[..., Array]
    evaluate: Callable[..., tuple[Array, ...]]
    run: Callable[..., Draw]


class TrajectoryRunner:
    """Calls the compiled functions on fresh random numbers, and counts their gradients."""

    def __init__(self, key: Array, *model: PyTree) -> None:
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.problem, parts = compile_problem(*model)
        self.constants = jax.device_put([part.constants for part in parts])
        self.edges = None
        self.dtype = np.result_type(*self.problem.layout.dtypes)
        self.num_gradients = 0
        draws = self.draw_prior()
        for density in parts[:2]:
            check_indices(density, self.problem.layout.unflatten(draws[0]))
        likelihoods, _, log_priors, _ = self._call(draws)
        _check_prior(draws, likelihoods, log_priors)
        self.undefined = not (likelihoods < np.inf).all()
        self.edges = self.cast(find_edges(lambda x: self._call(x)[2], draws.astype(float)))

    def cast(self, tree: PyTree) -> PyTree:
        def convert(x: Numeric) -> np.ndarray:
            return np.asarray(x, self.dtype if np.asarray(x).dtype.kind == "f" else None)

        return jax.tree.map(convert, tree)

    def keys(self) -> Array:
        words = self.rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")

    def _call(self, position: np.ndarray) -> list[np.ndarray]:
        self.num_gradients += BATCH
        outputs = self.problem.evaluate((self.constants, self.edges), self.cast(position))
        return [np.array(x, float) for x in outputs]

    def evaluate(self, position: np.ndarray) -> Particles:
        outputs = self._call(position)
        for x in outputs:
            x[~np.isfinite(x)] = -np.inf if x.ndim == 1 else 0
        return Particles(self.cast(position).astype(float), *outputs)

    def draw_prior(self) -> np.ndarray:
        return np.asarray(self.problem.sample_prior((self.constants, self.edges), self.keys()))

    def draw_start(self, start: Launch, temperature: float) -> np.ndarray:
        if start.from_prior:
            return self.draw_prior()
        mode = self.rng.choice(len(start.means), BATCH, p=np.exp(start.log_shares))
        noise = math.sqrt(temperature) * self.rng.standard_normal((BATCH, start.means.shape[1]))
        return start.means[mode] + (noise @ start.factors.mT)[mode, np.arange(BATCH)]

    def run(self, start: Launch, settings: Settings, offset: Numeric, size: int) -> Draw:
        data = (self.constants, self.edges)
        inputs = self.cast((start, settings, offset))
        firsts = (self.draw_start(start, settings.temperature) for _ in range(0, size, BATCH))
        batches = [self.problem.run(data, self.keys(), self.cast(x), *inputs) for x in firsts]
        draws = Draw(*map(np.concatenate, zip(*batches, strict=True)))
        self.num_gradients += int(draws.num_gradients.sum())
        return Draw(*(x[:size] for x in draws))


def compile_problem(
    loglikelihood: LogDensity, log_prior: LogDensity, sample_prior: Callable, args: tuple
) -> tuple[Integrand, tuple[Computation, ...]]:
    """The compiled functions, which an earlier call may have made, and the three traces."""
    functions = {
        "loglikelihood": loglikelihood,
        "log_prior": log_prior,
        "sample_prior": sample_prior,
    }
    for name, function in functions.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32"))
    draw = trace(sample_prior, key)
    position = draw.outputs
    leaves = jax.tree.leaves(draw.outputs)
    if not sum(x.size for x in leaves) or any(x.dtype.kind != "f" for x in leaves):
        raise TypeError("sample_prior must return floats. Sum out any discrete parameters.")
    parts = (
        trace_density(loglikelihood, position, args, name="loglikelihood"),
        trace_density(log_prior, position, name="log_prior"),
        draw,
    )
    slot = _slot(tuple(part.key for part in parts))
    if not slot:
        slot.append(_compile(Layout.of(position), *(part.bind for part in parts)))
    return slot[0], parts


@functools.lru_cache(maxsize=8)
def _slot(key: Hashable) -> list[Integrand]:
    return []


def _compile(
    layout: Layout, bind_likelihood: Callable, bind_prior: Callable, bind_draw: Callable
) -> Integrand:
    def densities(constants: list[PyTree], edges: Edges | None) -> tuple[LogDensity, LogDensity]:
        loglikelihood = bind_likelihood(constants[0])
        log_prior = bind_prior(constants[1])

        def likelihood(z: Array) -> Array:
            return jnp.asarray(loglikelihood(layout.unflatten(constrain(z, edges)[0])), float)

        @jax.jit  # traced once, though a step calls it several times
        def prior(z: Array) -> Array:
            x, log_jacobian = constrain(z, edges)
            value = jnp.asarray(log_prior(layout.unflatten(x)), float) + log_jacobian
            return jnp.where(value < jnp.inf, value, -jnp.inf)

        return likelihood, prior

    def draw(data: tuple, key: Array) -> Array:
        constants, edges = data
        return unconstrain(flatten(bind_draw(constants[2])(key)), edges)

    def evaluate(data: tuple, z: Array) -> tuple[Array, ...]:
        likelihood, prior = densities(*data)
        return *differentiate(likelihood)(z), *differentiate(prior)(z)

    def run(
        data: tuple, key: Array, first: Array, start: Launch, settings: Settings, offset: Array
    ) -> Draw:
        likelihood, prior = densities(*data)
        edges = data[1]
        heat = jnp.sqrt(settings.temperature)
        prior_kept = start.from_prior

        def log_start(x: Array) -> Array:
            z = matmul(start.inverses, (x[None] - start.means)[..., None])[..., 0] / heat
            terms = start.log_shares - start.log_determinants - 0.5 * (z * z).sum(1)
            fitted = jax.nn.logsumexp(terms) - x.size * jnp.log(heat * (2 * jnp.pi) ** 0.5)
            return jnp.where(prior_kept, prior(x), fitted)

        # From a fitted start the prior pushes too, and only its edges reverse a step.
        def pushing(x: Array) -> Array:
            return likelihood(x) - offset + jnp.where(prior_kept, 0, prior(x))

        def kept(x: Array) -> Array:
            return jnp.where(prior_kept, prior(x), 0)

        model = Model(pushing, kept, lambda _: first, log_start)
        result = all_lengths(key, model, settings, MAX_LENGTHS)
        return result._replace(position=constrain(result.position, edges)[0])

    return Integrand(
        layout,
        jax.jit(jax.vmap(draw, (None, 0))),
        jax.jit(jax.vmap(evaluate, (None, 0))),
        jax.jit(jax.vmap(run, (None, 0, 0, None, None, None))),
    )


def _check_prior(draws: np.ndarray, likelihoods: np.ndarray, log_priors: np.ndarray) -> None:
    # Rounding can put the odd draw on an edge of the support.
    if np.isfinite(log_priors).mean() < 0.995 or not np.isfinite(draws).all():
        raise ValueError(
            "sample_prior gave draws at which log_prior is not finite. Check that the two "
            "describe the same distribution, with the same bounds."
        )
    if not robust_scale(draws).all():
        raise ValueError(
            "sample_prior gave a coordinate that does not vary. Draw each one from the key, "
            "and pass constants in args."
        )
    if np.isfinite(likelihoods).sum() < 20:
        raise ValueError(
            f"loglikelihood is finite at only {np.isfinite(likelihoods).sum()} of {BATCH} draws "
            "from the prior. Check the data for NaN, and move hard constraints into the prior."
        )
