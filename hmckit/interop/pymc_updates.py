"""What Gibbs updates need of a PyMC model: its discrete supports, and its transforms."""

from typing import Any

import numpy as np

from hmckit.interop.pymc_checks import run_in_pymc
from hmckit.interop.pytensor import to_jax
from hmckit.interop.pytensor_dims import as_plain_draw, has_dims, without_dims
from hmckit.interop.translation import IntegerSupport, Point
from hmckit.validate import require_extra


def integer_supports(model: Any, start: Point) -> dict[str, IntegerSupport]:
    """As `Translation.discrete`."""
    supports = {}
    for value in model.discrete_value_vars:
        variable = model.values_to_rvs[value]
        if model.rvs_to_transforms[variable] is not None:
            raise ValueError(
                f"The variable {variable.name!r} is discrete and has a transform, which would not "
                "keep it whole. Leave the transform out. To impose an order, use pm.Potential."
            )
        draw = as_plain_draw(variable) if has_dims(variable) else variable
        supports[value.name] = _support(model, variable, draw, start)
    return supports


def _support(model: Any, variable: Any, draw: Any, start: Point) -> IntegerSupport:
    """The limits of the distributions that have two. For any other, its density must do."""
    pymc = require_extra("pymc")
    if isinstance(draw.owner.op, pymc.distributions.distribution.PartialObservedRV):
        draw = draw.owner.inputs[0]  # the missing entries of data are part of this larger draw
    op = draw.owner.op
    if isinstance(op, pymc.Multinomial | pymc.DirichletMultinomial):
        return IntegerSupport(0, None, has_fixed_sum=True)
    if isinstance(op, pymc.Bernoulli):
        return IntegerSupport(0, 1)

    def parameter(index: int) -> Any:
        graph = op.dist_params(draw.owner)[index]
        return without_dims(model.replace_rvs_by_values([graph]))[0]

    def if_fixed(graph: Any) -> Any:
        if _variables_in(model, graph):
            return None
        return next(iter(run_in_pymc(model, [graph], start)), None)

    if isinstance(op, pymc.Categorical):
        num_classes = op.dist_params(draw.owner)[0].shape[-1]
        return IntegerSupport.of(0, _value_of_shape(num_classes) - 1)
    if has_dims(variable):  # its plain draw is a copy, in which no free variable could be told
        return IntegerSupport()
    if isinstance(op, pymc.Binomial | pymc.BetaBinomial):
        return IntegerSupport.of(0, if_fixed(parameter(0)))
    if isinstance(op, pymc.DiscreteUniform):
        return IntegerSupport.of(if_fixed(parameter(0)), if_fixed(parameter(1)))
    return IntegerSupport()


def _value_of_shape(length: Any) -> int:
    """A length in the model. No free variable changes it, so any values of theirs will do."""
    mode = require_extra("pytensor").compile.Mode("py", "fast_run")
    with require_extra("pytensor").config.change_flags(cxx=""):
        return int(require_extra("pymc.pytensorf").compile([], length, mode=mode)())


def support_parents(model: Any) -> dict[str, set[str]]:
    """As `Translation.support_parents`."""
    values = model.replace_rvs_by_values(model.free_RVs)
    return {
        variable.name: _variables_in(model, value) - {variable.name}
        for variable, value in zip(model.free_RVs, values, strict=True)
    }


def _variables_in(model: Any, graph: Any) -> set[str]:
    """The free variables whose values a graph reads."""
    inputs = set(require_extra("pytensor").graph.graph_inputs([graph]))
    return {v.name for v in model.free_RVs if model.rvs_to_values[v] in inputs}


def unconstrain(model: Any, values: Point, names: list[str]) -> Point:
    """As `Translation.unconstrain`."""
    variables = [model[name] for name in names]
    graphs = {}
    for variable in variables:
        transform = model.rvs_to_transforms[variable]
        if transform is not None:
            graphs[variable.name] = transform.forward(variable, *variable.owner.inputs)
    if graphs:
        # A transform's bounds may read other variables, so each of those becomes an input.
        inputs = {v: v.type(name=v.name) for v in model.free_RVs}
        data = {v: v.type.filter_variable(model.rvs_to_values[v]) for v in model.observed_RVs}
        replace = require_extra("pytensor.graph.replace").clone_replace
        outputs = without_dims(replace(list(graphs.values()), inputs | data))
        examples = {x: np.zeros(np.shape(values[x.name]), x.dtype) for x in inputs.values()}
        values = values | dict(zip(graphs, to_jax(examples, outputs)(values), strict=True))
    return {model.rvs_to_values[v].name: values[v.name] for v in variables}
