"""The user's model as compiled functions of batches of flat positions."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.base import LogDensity, Numeric, PyTree
from hmckit.dynamics.metrics import matmul
from hmckit.dynamics.system import differentiate
from hmckit.importance.edges import Edges, constrain, find_edges, unconstrain
from hmckit.importance.normals import robust_scale
from hmckit.importance.particles import Particles
from hmckit.importance.trajectories import Draw, Model, Settings, all_lengths
from hmckit.tracing import check_indices, trace, trace_density
from hmckit.trees import Layout, flatten

BATCH = 1024  # particles of the pilot, and trajectories in memory at once
MAX_LENGTHS = 1024  # that one trajectory can weigh; each takes one number of memory
_CACHED_MODELS = 8  # whose compiled functions are kept for later calls
_LEAST_INSIDE = 0.995  # of the prior's draws; rounding can put the odd one on an edge
_FEWEST_POSSIBLE = 20  # draws of a batch with a finite likelihood, from which annealing can begin


class Launch(NamedTuple):
    """Where trajectories start: a mixture of normals fitted to the posterior, or the prior."""

    log_shares: Numeric
    means: Numeric
    factors: Numeric  # square roots of the covariances at temperature 1
    inverses: Numeric
    log_determinants: Numeric
    from_prior: Numeric = False


class Traces(NamedTuple):
    """One thing for each of the user's three functions: its trace, or a part of that trace."""

    loglikelihood: Any
    log_prior: Any
    sample_prior: Any


class _Data(NamedTuple):
    """What every compiled function takes first."""

    constants: Traces
    edges: Edges | None


class Integrand(NamedTuple):
    """Compiled functions of batches, in the free coordinates in which the prior has no bounds."""

    layout: Layout
    sample_prior: Callable[..., Array]
    evaluate: Callable[..., tuple[Array, ...]]
    run: Callable[..., Draw]


class TrajectoryRunner:
    """Calls the compiled functions on fresh random numbers, and counts their gradients."""

    def __init__(
        self,
        key: Array,
        loglikelihood: LogDensity,
        log_prior: LogDensity,
        sample_prior: Callable,
        args: tuple,
    ) -> None:
        self.rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self.problem, traces = compile_problem(loglikelihood, log_prior, sample_prior, args)
        constants = Traces(*(traced.constants for traced in traces))
        self.data = _Data(jax.device_put(constants), edges=None)
        self.dtype = np.result_type(*self.problem.layout.dtypes)
        self.num_gradients = 0
        draws = self.draw_prior()
        for density in (traces.loglikelihood, traces.log_prior):
            check_indices(density, self.problem.layout.unflatten(draws[0]))
        first = self._evaluate_raw(draws)
        _check_prior(draws, first.loglikelihood, first.log_prior)
        self.undefined = not (first.loglikelihood < np.inf).all()  # somewhere it is NaN or +inf
        edges = find_edges(lambda x: self._evaluate_raw(x).log_prior, draws.astype(float))
        self.data = self.data._replace(edges=self.cast(edges))

    def cast(self, tree: PyTree) -> PyTree:
        """With every float in the model's dtype."""

        def convert(x: Numeric) -> np.ndarray:
            x = np.asarray(x)
            return np.asarray(x, self.dtype) if x.dtype.kind == "f" else x

        return jax.tree.map(convert, tree)

    def keys(self) -> Array:
        """A batch of fresh keys."""
        words = self.rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
        return jax.random.wrap_key_data(jax.device_put(words), impl="threefry2x32")

    def _evaluate_raw(self, position: np.ndarray) -> Particles:
        self.num_gradients += BATCH
        position = self.cast(position)
        outputs = self.problem.evaluate(self.data, position)
        return Particles(position.astype(float), *(np.array(x, float) for x in outputs))

    def evaluate(self, position: np.ndarray) -> Particles:
        """In float64. What is not finite becomes −inf in a log density, and 0 in a gradient."""
        particles = self._evaluate_raw(position)
        for values in (particles.loglikelihood, particles.log_prior):
            values[~np.isfinite(values)] = -np.inf
        for gradients in (particles.likelihood_gradient, particles.prior_gradient):
            gradients[~np.isfinite(gradients)] = 0
        return particles

    def draw_prior(self) -> np.ndarray:
        """A batch of the prior's draws."""
        return np.asarray(self.problem.sample_prior(self.data, self.keys()))

    def draw_start(self, start: Launch, temperature: float) -> np.ndarray:
        """A batch of first positions. Heat widens the fitted normals."""
        if start.from_prior:
            return self.draw_prior()
        mode = self.rng.choice(len(start.means), BATCH, p=np.exp(start.log_shares))
        noise = math.sqrt(temperature) * self.rng.standard_normal((BATCH, start.means.shape[1]))
        return start.means[mode] + (noise @ start.factors.mT)[mode, np.arange(BATCH)]

    def run(self, start: Launch, settings: Settings, offset: Numeric, size: int) -> Draw:
        """`size` trajectories. `offset` is taken off the log likelihood, to keep it small."""
        inputs = self.cast((start, settings, offset))
        batches = []
        for _ in range(0, size, BATCH):
            firsts = self.cast(self.draw_start(start, settings.temperature))
            batches.append(self.problem.run(self.data, self.keys(), firsts, *inputs))
        draws = jax.tree.map(lambda *fields: np.concatenate(fields), *batches)
        self.num_gradients += int(draws.num_gradients.sum())
        return jax.tree.map(lambda x: x[:size], draws)


def compile_problem(
    loglikelihood: LogDensity, log_prior: LogDensity, sample_prior: Callable, args: tuple
) -> tuple[Integrand, Traces]:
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
    traces = Traces(
        trace_density(loglikelihood, position, args, name="loglikelihood"),
        trace_density(log_prior, position, name="log_prior"),
        draw,
    )
    slot = _slot(tuple(traced.key for traced in traces))
    if not slot:
        binders = Traces(*(traced.bind for traced in traces))
        slot.append(_compile(Layout.of(position), binders))
    return slot[0], traces


@functools.lru_cache(maxsize=_CACHED_MODELS)
def _slot(key: Hashable) -> list[Integrand]:
    """A list that is the same for equal keys, and that will hold their compiled functions."""
    return []


def _compile(layout: Layout, binders: Traces) -> Integrand:
    """Each binder makes one of the user's functions from its constants."""

    def densities(data: _Data) -> tuple[LogDensity, LogDensity]:
        loglikelihood = binders.loglikelihood(data.constants.loglikelihood)
        log_prior = binders.log_prior(data.constants.log_prior)

        def likelihood(z: Array) -> Array:
            x, _ = constrain(z, data.edges)
            return jnp.asarray(loglikelihood(layout.unflatten(x)), float)

        @jax.jit  # traced once, though a step calls it several times
        def prior(z: Array) -> Array:
            x, log_jacobian = constrain(z, data.edges)
            value = jnp.asarray(log_prior(layout.unflatten(x)), float) + log_jacobian
            return jnp.where(value < jnp.inf, value, -jnp.inf)

        return likelihood, prior

    def draw(data: _Data, key: Array) -> Array:
        sample_prior = binders.sample_prior(data.constants.sample_prior)
        return unconstrain(flatten(sample_prior(key)), data.edges)

    def evaluate(data: _Data, z: Array) -> tuple[Array, ...]:
        likelihood, prior = densities(data)
        loglikelihood, likelihood_gradient = differentiate(likelihood)(z)
        log_prior, prior_gradient = differentiate(prior)(z)
        return loglikelihood, likelihood_gradient, log_prior, prior_gradient

    def run(
        data: _Data, key: Array, first: Array, start: Launch, settings: Settings, offset: Array
    ) -> Draw:
        likelihood, prior = densities(data)
        widening = jnp.sqrt(settings.temperature)

        def log_start(x: Array) -> Array:
            offsets = x[None] - start.means
            z = matmul(start.inverses, offsets[..., None])[..., 0] / widening
            terms = start.log_shares - start.log_determinants - 0.5 * (z * z).sum(1)
            log_normaliser = x.size * jnp.log(widening * (2 * jnp.pi) ** 0.5)
            fitted = jax.nn.logsumexp(terms) - log_normaliser
            return jnp.where(start.from_prior, prior(x), fitted)

        # From the prior, slice steps keep the prior and only the likelihood exerts a force. From a
        # fitted start both exert one, and the slice steps have nothing to keep.
        def exerting_force(x: Array) -> Array:
            return likelihood(x) - offset + jnp.where(start.from_prior, 0, prior(x))

        def kept_by_slices(x: Array) -> Array:
            return jnp.where(start.from_prior, prior(x), 0)

        model = Model(exerting_force, kept_by_slices, lambda _: first, log_start)
        result = all_lengths(key, model, settings, MAX_LENGTHS)
        position, _ = constrain(result.position, data.edges)
        return result._replace(position=position)

    return Integrand(
        layout,
        jax.jit(jax.vmap(draw, (None, 0))),
        jax.jit(jax.vmap(evaluate, (None, 0))),
        jax.jit(jax.vmap(run, (None, 0, 0, None, None, None))),
    )


def _check_prior(draws: np.ndarray, likelihoods: np.ndarray, log_priors: np.ndarray) -> None:
    if np.isfinite(log_priors).mean() < _LEAST_INSIDE or not np.isfinite(draws).all():
        raise ValueError(
            "sample_prior gave draws at which log_prior is not finite. Check that the two "
            "describe the same distribution, with the same bounds. If the prior is so vague that "
            "its draws underflow, as a Gamma(0.001, 0.001)'s do, make their log the variable."
        )
    if not robust_scale(draws).all():
        raise ValueError(
            "sample_prior gave a coordinate that does not vary. Draw each one from the key, "
            "and pass constants in args."
        )
    if np.isfinite(likelihoods).sum() < _FEWEST_POSSIBLE:
        raise ValueError(
            f"loglikelihood is finite at only {np.isfinite(likelihoods).sum()} of {BATCH} draws "
            "from the prior. Check the data for NaN, and move hard constraints into the prior."
        )
