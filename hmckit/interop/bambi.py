"""Bambi models, whose draws are to mean what those of `Model.fit` mean.

Bambi centres the predictors in the PyMC model that it builds, and moves the intercepts back after
sampling. Its `predict` and its plots rely on that.
"""

import dataclasses
import warnings
from typing import Any

import numpy as np

from hmckit.driver.results.arviz import Source
from hmckit.interop.pymc_model import translate_pymc
from hmckit.interop.translation import Point, Translation
from hmckit.trees import namespace


def translate_bambi(model: Any, initvals: Point | None) -> Translation:
    """The model's PyMC model, without the likelihood's parameters for each row of data."""
    if not model.built:
        model.build()
    components = model.backend.distributional_components
    per_row = {c.component.alias or name for name, c in components.items()}
    per_row &= {variable.name for variable in model.backend.model.deterministics}
    centred = translate_pymc(model.backend.model, initvals, omit=per_row)

    means = {}  # for each intercept, the means of the columns of each term beside it
    for component in components.values():
        if component.design_matrix_without_intercept is not None:
            terms = component.component.common_terms.values()
            columns = {_name(term): np.mean(term.data, axis=0) for term in terms}
            means[_name(component.component.intercept_term)] = columns

    def shifted(values: Point, sign: int, batch_axes: int) -> Point:
        values, xp = dict(values), namespace(values)
        for intercept, columns in means.items():
            shape = values[intercept].shape
            for term, mean in columns.items():
                slopes = values[term].reshape(*shape[:batch_axes], mean.size, *shape[batch_axes:])
                shift = xp.moveaxis(slopes, batch_axes, -1) @ np.ravel(mean)
                values[intercept] = values[intercept] + sign * shift
        return values

    def snapshot() -> Source:
        source = centred.source()
        return dataclasses.replace(
            source,
            log_likelihood=lambda x: source.log_likelihood(shifted(x, +1, 2)),
            posterior_predictive=lambda x, seed: source.posterior_predictive(
                shifted(x, +1, 2), seed
            ),
        )

    return centred._replace(
        variables=lambda position: shifted(centred.variables(position), -1, 0), source=snapshot
    )


def warn_if_bambis(model: Any) -> None:
    """Warn if this is the PyMC model inside a Bambi model, which cannot be reached from it."""
    if "__obs__" in model.coords and "Intercept" in model.named_vars:
        warnings.warn(
            "This looks like the PyMC model inside a Bambi model. Its Intercept is that of centred "
            "predictors, which Bambi's predict would misread. Pass the bambi.Model itself.",
            stacklevel=3,
        )


def _name(term: Any) -> str:
    return term.alias or term.name
