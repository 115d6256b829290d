"""What the user's Gibbs updates need of a NumPyro model: the way back from its sites' values."""

from hmckit.interop.numpyro_model import ANY_WORDS, NumPyroModel, raw_key
from hmckit.interop.translation import Point
from hmckit.validate import require_extra


def unconstrain(model: NumPyroModel, values: Point, names: list[str]) -> Point:
    """As `Translation.unconstrain`."""
    handlers = model.numpyro.handlers
    entries = {name: values[name] for name in names}
    continuous = [name for name in names if name not in model.discrete]
    if continuous:
        messages = handlers.trace(handlers.seed(model.at(values), raw_key(ANY_WORDS))).get_trace()
    for name in continuous:
        bijection = model.numpyro.distributions.biject_to(messages[name]["fn"].support)
        entries[name] = bijection.inv(values[name])
    return entries


def support_parents(model: NumPyroModel) -> dict[str, set[str]]:
    """As `Translation.support_parents`."""
    if not model.moving_supports:
        return {}
    provenance = require_extra("numpyro.ops.provenance")
    parents = provenance.eval_provenance(lambda **x: model.variables(x), **model.centre)
    return {name: set(parents[name]) - {name} for name in model.moving_supports}
