"""A NumPyro model's prior, for the samplers that start from it."""

from functools import partial

import jax
import jax.numpy as jnp

from hmckit.interop.numpyro_model import ANY_WORDS, NumPyroModel
from hmckit.interop.numpyro_sites import Message, num_masks
from hmckit.interop.translation import NoPrior, Point, Prior


def numpyro_prior(model: NumPyroModel) -> Prior | NoPrior:
    """The latent sites' own distributions. Observed sites and factors count as likelihood."""
    sample = partial(_sample, model)
    try:
        jax.eval_shape(lambda words: _require_drawable(model, words), ANY_WORDS)
        jax.eval_shape(sample, jax.random.key(0))
    except NotImplementedError as error:
        return NoPrior(str(error) or "NumPyro cannot draw from the model's prior.")
    likelihood = {*model.names("observed"), *model.names("factor")}

    class WithoutLikelihood(model.numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, message: Message) -> None:
            if message["type"] != "sample":
                return
            # An enumerated `scan` puts "_PREV_" before the names of its first steps' sites.
            name = message["name"].split("_PREV_")[-1]
            if name in likelihood:
                message["fn"] = message["fn"].mask(False)

    return Prior(partial(model.logdensity, run=WithoutLikelihood(model.run)), sample)


def _require_drawable(model: NumPyroModel, words: jax.Array) -> None:
    """Raise `NotImplementedError` for a latent site whose density is not that of its draws."""
    messages = model.run_anywhere(words)
    for name in model.names("latent") + model.names("discrete"):
        distribution = messages[name]["fn"]
        # `obs_mask=` puts one mask on an imputed site, and `_sample` allows for that one.
        allowed_masks = 1 if name in model.imputed else 0
        if messages[name]["scale"] is not None or num_masks(distribution) > allowed_masks:
            raise NotImplementedError(
                f"The prior of {name!r} is scaled or masked, so it need not integrate to 1. For "
                "the evidence, give that site a proper prior, with no scale and no mask."
            )
        try:
            distribution(rng_key=jax.random.key(0))
        except NotImplementedError:
            raise NotImplementedError(
                f"The prior of {name!r} cannot be drawn from, so it may be improper. For the "
                "evidence, give that site a proper prior with a sample method."
            ) from None


def _sample(model: NumPyroModel, key: jax.Array) -> Point:
    """One draw from the prior, in unconstrained space."""
    handlers = model.numpyro.handlers
    biject_to = model.numpyro.distributions.biject_to
    key, *spare_keys = jax.random.split(key, len(model.centre) + 1)
    messages = handlers.trace(handlers.seed(model.run, key)).get_trace()

    position = {}
    for name, spare_key in zip(model.centre, spare_keys, strict=True):
        message = messages[name]
        free = biject_to(message["fn"].support).inv(message["value"])
        if name in model.imputed:  # its unused entries are standard normal, as in the density
            spare = jax.random.normal(spare_key, free.shape, free.dtype)
            free = jnp.where(model.unused(message), spare, free)
        position[name] = free.astype(model.centre[name].dtype)
    return position
