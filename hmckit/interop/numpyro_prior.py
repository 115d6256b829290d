"""A NumPyro model's prior, for the samplers that start from it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from hmckit.interop.fitting import Point, Prior
from hmckit.interop.numpyro_model import NumPyroModel, layers


def numpyro_prior(model: NumPyroModel) -> Prior | None:
    """The latent sites' own distributions. Factors count as likelihood."""
    sample = partial(_sample, model)
    try:
        jax.eval_shape(sample, jax.random.key(0))
    except NotImplementedError:
        return None
    likelihood = {*model.names("observed"), *model.names("factor")}

    class WithoutLikelihood(model.numpyro.primitives.Messenger):  # type: ignore[name-defined]
        def process_message(self, message: dict[str, Any]) -> None:
            # An enumerated `scan` gives its first steps a prefix.
            if message["type"] == "sample" and message["name"].split("_PREV_")[-1] in likelihood:
                message["fn"] = message["fn"].mask(False)

    return Prior(partial(model.logdensity, run=WithoutLikelihood(model.run)), sample)


def _sample(model: NumPyroModel, key: jax.Array) -> Point:
    handlers = model.numpyro.handlers
    distributions = model.numpyro.distributions
    key, *keys = jax.random.split(key, len(model.centre) + 1)
    messages = handlers.trace(handlers.seed(model.run, key)).get_trace()
    for name in model.names("latent") + model.names("discrete"):
        message = messages[name]
        masks = sum(isinstance(x, distributions.MaskedDistribution) for x in layers(message["fn"]))
        if message["scale"] is not None or masks > (name in model.imputed):
            raise NotImplementedError(f"The site {name!r} is not weighted as it is drawn.")

    position = {}
    for name, spare_key in zip(model.centre, keys, strict=True):
        free = distributions.biject_to(messages[name]["fn"].support).inv(messages[name]["value"])
        if name in model.imputed:
            spare = jax.random.normal(spare_key, free.shape, free.dtype)
            free = jnp.where(model.unused(messages, name), spare, free)
        position[name] = free.astype(model.centre[name].dtype)
    return position
