"""Sample a PyMC model."""

import sys
from typing import Any

import jax

from hmckit.driver.results.result import Result
from hmckit.driver.sample import warn
from hmckit.interop.bambi import translate_bambi, warn_if_bambis
from hmckit.interop.fitting import fit_translation, sample_options
from hmckit.interop.pymc_model import translate_pymc
from hmckit.validate import require_extra


def sample_pymc(
    key: jax.Array | int,
    model: Any = None,
    *,
    initvals: dict[str, Any] | None = None,
    **options: Any,
) -> Result:
    """Sample a PyMC or Bambi model, through PyMC's JAX backend.

    The run is in PyTensor's `floatX`, which is float64 by default, whatever JAX is set to. After
    `pm.set_data` with the same shapes, nothing is compiled again.

    Args:
        key: A JAX key or an int.
        model: A `pymc.Model` or a `bambi.Model`. By default, the model of the enclosing `with`
            block. Each discrete variable gets a `discrete_update`, as do missing discrete data.
        initvals: Values, in the variables' own space, to use in place of the model's initial
            point. The chains are spread about that point.
        **options: Arguments of `hmckit.sample`. `keep` receives the dict of variables, and so
            does each update in a recipe's `gibbs`.
            `initial_position` and `initial_positions` are in unconstrained space, under the names
            in `model.initial_point()`, and may leave variables out.

    Returns:
        A result whose draws are a dict of the free variables and the deterministics.

    Raises:
        ImportError: If PyMC is not installed.
        TypeError: If `model` is not a model, or an option is not one of `sample`'s.
        ValueError: If the model cannot be sampled, or has no finite density at its start.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> import pymc as pm
        >>> x = np.linspace(-1, 1, 30)
        >>> y = 2 * x + np.random.default_rng(0).normal(size=30)
        >>> with pm.Model(coords={"row": range(30)}) as model:
        ...     slope = pm.Normal("slope", 0, 2)
        ...     noise = pm.HalfNormal("noise", 2)
        ...     seen = pm.Data("seen", y, dims="row")
        ...     likelihood = pm.Normal("y", slope * x, noise, observed=seen, dims="row")
        >>> hmckit.sample_pymc(0, model).draws["slope"].shape
        (4, 1000)
    """
    pymc = require_extra("pymc")
    bambi = sys.modules.get("bambi")  # if it is not imported, the model cannot be one of its own
    options = sample_options(options, "Data go in the model, as pm.Data.")
    # In PyMC 6 a frozen model is no `Model`, but the two have one base class.
    model_class = getattr(pymc.model.core, "BaseModel", pymc.Model)
    if isinstance(key, model_class) or (bambi and isinstance(key, bambi.Model)):
        raise TypeError("The first argument is a key or an int: sample_pymc(0, model).")
    if model is None:
        model = pymc.Model.get_context(error_if_none=False)

    in_float64 = require_extra("pytensor").config.floatX == "float64"
    with jax.enable_x64(in_float64):
        if isinstance(model, model_class):
            warn_if_bambis(model)
            translation = translate_pymc(model, initvals)
        elif bambi and isinstance(model, bambi.Model):
            translation = translate_bambi(model, initvals)
        else:
            raise TypeError(
                f"model must be a pymc.Model or a bambi.Model, not {model!r}. Pass one, or call "
                "sample_pymc inside `with model:`."
            )
        result = fit_translation(key, translation, options)
    warn(result)
    return result
