"""hmckit's samplers as kernels for NumPyro's `MCMC`."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hmckit.diagnostics.checks import is_traced
from hmckit.driver.model.recipes import Recipe, Sampler, checked_sampler
from hmckit.interop.numpyro_chain import NumPyroState, Transitions
from hmckit.interop.numpyro_model import NumPyroModel
from hmckit.interop.programs import TracedFunction
from hmckit.interop.starts import check_values
from hmckit.interop.translation import Point
from hmckit.parts import parts_of
from hmckit.validate import require_extra

_Arguments = tuple[Any, ...]
_Keywords = dict[str, Any] | None


def numpyro_kernel(
    model: Callable[..., Any],
    sampler: str | Recipe | Sampler = "auto",
    *,
    init_strategy: Callable[..., Any] | None = None,
) -> Any:
    """A kernel for `numpyro.infer.MCMC`, to use in place of `NUTS(model)`.

    hmckit's warm-up runs as the chains start, for as long as the model needs. The `num_warmup` of
    `MCMC` is the number of further draws to discard, and may be 0. In a block of NumPyro's `Gibbs`,
    the kernel is tuned again during those draws, as the other blocks settle.

    A warm-up that gives up raises a `SamplingWarning`. The checks of the draws and the
    reparameterisation of funnels need the whole run, so only `sample_numpyro` has them.

    Args:
        model: A NumPyro model. Its discrete latent sites must be summed out, or belong to another
            block of a `Gibbs`.
        sampler: A name, a `recipe` or a `Sampler`, as for `sample`.
        init_strategy: One of NumPyro's. The default is `init_to_uniform`.

    Returns:
        A `numpyro.infer.mcmc.MCMCKernel`. For `extra_fields`, its state has "potential_energy",
        "energy", "num_steps", "accept_prob", "diverging" and "adapt_state.step_size".

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If the sampler is "tempered", has `gibbs` updates or weights its draws.

    Examples:
        >>> import hmckit
        >>> import numpyro
        >>> def model():
        ...     numpyro.sample("x", numpyro.distributions.Normal())
        >>> kernel = hmckit.numpyro_kernel(model, sampler="mclmc")
        >>> mcmc = numpyro.infer.MCMC(kernel, num_warmup=0, num_samples=1000)
    """
    require_extra("numpyro")
    if not callable(model):
        raise TypeError(f"model must be the model's function, not a {type(model).__name__}.")
    if not (init_strategy is None or callable(init_strategy)):
        raise TypeError(
            f"init_strategy must be one of NumPyro's, such as numpyro.infer.init_to_median, not "
            f"{init_strategy!r}. For a dict of values, use init_to_value(values=...)."
        )
    _recipe_for(sampler)
    return _new_kernel(model, sampler, init_strategy, False)


def _recipe_for(sampler: Any) -> Recipe:
    """The sampler as `sample` would run it, unless `MCMC` cannot."""
    recipe = checked_sampler(sampler)
    if not isinstance(recipe, Recipe):
        cause = "must study the model before it starts, as 'tempered' does"
    elif recipe.gibbs:
        cause = "has gibbs= updates, which NumPyro would take as blocks of numpyro.infer.Gibbs"
    elif recipe.is_weighted:
        cause = "weights its draws, and NumPyro's MCMC would ignore the weights"
    else:
        return recipe.with_halvings()
    raise ValueError(f"The sampler {cause}. Give it to hmckit.sample_numpyro instead.")


@dataclasses.dataclass(frozen=True, eq=False)
class _Kernel:
    """The members of an `MCMCKernel`. It keeps nothing from a run, so one serves any number.

    Attributes:
        is_block: Whether it is part of a composite kernel, whose other parts change its density.
    """

    _model: Callable[..., Any]
    sampler: Any
    init_strategy: Callable[..., Any] | None
    is_block: bool

    sample_field = "z"
    default_fields = ("z", "diverging")

    @property
    def model(self) -> Callable[..., Any]:
        return self._model

    def init(
        self,
        rng_key: Array,
        num_warmup: int,
        init_params: Point | None = None,
        model_args: _Arguments = (),
        model_kwargs: _Keywords = None,
    ) -> NumPyroState:
        """Start and tune one chain or, given an array of keys, one for each."""
        bound = self._bound(model_args, model_kwargs)
        is_one_chain = _is_one_key(rng_key)
        keys = rng_key[None] if is_one_chain else rng_key
        given = _checked_start(bound, init_params, () if is_one_chain else (len(keys),))
        if is_one_chain:
            given = {name: x[None] for name, x in given.items()}
        starts = _starts(bound, keys, given, self.init_strategy)
        # A block's density is not yet that of a typical draw, so it is tuned as it draws.
        chains = self._transitions(bound).start(keys, starts, num_warmup, tunes=not self.is_block)
        return jax.tree.map(lambda x: jnp.asarray(x[0] if is_one_chain else x), chains)

    def sample(
        self, state: NumPyroState, model_args: _Arguments, model_kwargs: _Keywords
    ) -> NumPyroState:
        """Make the next draw of each chain."""
        transitions = self._transitions(self._bound(model_args, model_kwargs))

        def following(chain: NumPyroState) -> NumPyroState:
            if self.is_block:
                chain = transitions.retune(chain)
            # A run may go on from a state with other data. Its cached density could then be so
            # high that every move is rejected.
            return transitions.draw(transitions.refresh(chain))

        return following(state) if _is_one_key(state.rng_key) else jax.vmap(following)(state)

    # Without this, `MCMC` would call `init` again to go on from a `post_warmup_state`.
    _sample_fn = sample

    def refresh(
        self, state: NumPyroState, model_args: _Arguments, model_kwargs: _Keywords
    ) -> NumPyroState:
        """The state under the density that these arguments give."""
        refresh = self._transitions(self._bound(model_args, model_kwargs)).refresh
        return refresh(state) if _is_one_key(state.rng_key) else jax.vmap(refresh)(state)

    def wrap_model(self, wrapper: Callable[..., Any]) -> Any:
        """The kernel for a block, whose model `wrapper` conditions on the other blocks."""
        return _new_kernel(wrapper(self.model), self.sampler, self.init_strategy, True)

    def postprocess_fn(self, model_args: _Arguments, model_kwargs: _Keywords) -> Callable:
        """The function from a position to the latent and deterministic sites."""
        return self._bound(model_args, model_kwargs).variables

    def get_constrain_fn(self, model_args: _Arguments, model_kwargs: _Keywords) -> Callable:
        """The same for a block's own sites, when the arguments may not hold the other blocks'."""
        numpyro = require_extra("numpyro")

        def constrain(position: Point) -> Point:
            # Any values of the others will do: `Gibbs` refuses a support that depends on them.
            seeded = numpyro.handlers.seed(self.model, 0)
            model = numpyro.handlers.substitute(seeded, substitute_fn=numpyro.infer.init_to_sample)
            return numpyro.infer.util.constrain_fn(model, model_args, model_kwargs or {}, position)

        return constrain

    def get_diagnostics_str(self, state: NumPyroState) -> str:
        """The text beside the progress bar."""
        sizes = [f" of size {float(part.step_size):.2e}" for part in parts_of(state.adapt_state)]
        return f"{state.num_steps} steps{''.join(sizes[:1])}. acc. prob={state.accept_prob:.2f}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is made when it is first needed, so `pickle` cannot find that by name."""
        return _new_kernel, (self.model, self.sampler, self.init_strategy, self.is_block)

    def _bound(self, model_args: _Arguments, model_kwargs: _Keywords) -> NumPyroModel:
        bound = NumPyroModel(self.model, tuple(model_args), dict(model_kwargs or {}))
        discrete = [name for name in bound.centre if name not in bound.names("latent")]
        if discrete:
            raise ValueError(
                f"The sites {discrete} are discrete, and cannot be summed out. Use "
                "hmckit.sample_numpyro, or give them to another block of numpyro.infer.Gibbs."
            )
        return bound

    def _transitions(self, bound: NumPyroModel) -> Transitions:
        return Transitions(_recipe_for(self.sampler), bound.logdensity)


def _new_kernel(*fields: Any) -> Any:
    return _kernel_class()(*fields)


@functools.cache
def _kernel_class() -> type:
    """`_Kernel` as one of NumPyro's classes, which is not imported before it is needed.

    The base is `HMC`, because `HMCGibbs` takes no other, and because `Gibbs` then starts the block
    in unconstrained space and checks its sites. Every public member of `HMC` is replaced.
    """
    return type("NumPyroKernel", (_Kernel, require_extra("numpyro").infer.HMC), {})


def _is_one_key(key: Array) -> bool:
    is_typed = jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    return key.ndim == (0 if is_typed else 1)


def _checked_start(bound: NumPyroModel, init_params: Any, chain_axis: tuple[int, ...]) -> Point:
    """The unconstrained values that the user gave, in the dtypes of the model."""
    if init_params is None:
        return {}
    if not isinstance(init_params, Mapping):
        raise TypeError(
            f"init_params must be a dict with some of the keys {list(bound.centre)}, not "
            f"{init_params!r}."
        )
    shapes = {name: (*chain_axis, *x.shape) for name, x in bound.centre.items()}
    check_values("init_params", dict(init_params), shapes, "unconstrained")
    return {name: jnp.asarray(x, bound.centre[name].dtype) for name, x in init_params.items()}


def _starts(bound: NumPyroModel, keys: Array, given: Point, strategy: Any) -> Point:
    """A start for each key: what was given, and the rest from NumPyro's own search."""
    infer = require_extra("numpyro").infer

    def search(keys: Array, given: Point) -> tuple[Point, Array]:
        starts = given
        if set(given) != set(bound.centre):
            # The search splits its keys, as the draws do, so it is given others.
            keys = jax.vmap(lambda key: jax.random.fold_in(key, 2))(keys)
            found = infer.util.initialize_model(
                keys, bound.run, init_strategy=strategy or infer.init_to_uniform
            )
            starts = found.param_info.z | given
        return starts, jax.vmap(bound.logdensity)(starts)

    starts, values = TracedFunction.of(search, keys, given)(keys, given)
    if not is_traced(values) and not np.isfinite(values).all():
        raise ValueError(
            "The model's log density is not finite where a chain starts. Check the data, and any "
            "init_params or init_strategy. hmckit.sample_numpyro can name the site at fault."
        )
    return starts
