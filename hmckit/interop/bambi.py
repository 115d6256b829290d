"""Translate a Bambi model, so that its draws mean what those of `Model.fit` mean.

Bambi centres the predictors in the PyMC model that it builds, and moves the intercepts back after
sampling. Its `predict` and its plots rely on that.
"""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from hmckit.driver.results.arviz import Source
from hmckit.driver.results.arviz_labels import Group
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

    means = _column_means(components.values())

    def variables(position: Point) -> Point:
        return _move_intercepts(centred.variables(position), means, sign=-1, batch_axes=0)

    def centre(posterior: Group) -> Group:
        return _move_intercepts(posterior, means, sign=+1, batch_axes=2)

    def unconstrain(values: Point, names: list[str]) -> Point:
        tied = [name for name in names if any(name in (x, *means[x]) for x in means)]
        if tied:
            raise ValueError(
                f"An update in gibbs= sets {tied}, but Bambi has centred the predictors, which "
                "ties the intercept to the slopes. Build the model with center_predictors=False."
            )
        return centred.unconstrain(_move_intercepts(values, means, sign=+1, batch_axes=0), names)

    def snapshot() -> Source:
        source = centred.source()
        return dataclasses.replace(
            source,
            log_likelihood=lambda draws: source.log_likelihood(centre(draws)),
            posterior_predictive=lambda draws, seed: source.posterior_predictive(
                centre(draws), seed
            ),
        )

    return centred._replace(variables=variables, source=snapshot, unconstrain=unconstrain)


def _column_means(components: Iterable[Any]) -> dict[str, Point]:
    """For each intercept, the means of the columns of each term that Bambi has centred."""
    means = {}
    for component in components:
        if component.design_matrix_without_intercept is not None:
            terms = component.component.common_terms.values()
            columns = {_name(term): np.mean(term.data, axis=0) for term in terms}
            means[_name(component.component.intercept_term)] = columns
    return means


def _move_intercepts(values: Point, means: dict[str, Point], sign: int, batch_axes: int) -> Point:
    """Add `sign` times Σ slope · mean to each intercept.

    A sign of +1 gives the intercept of centred predictors, and −1 takes it back to the user's.
    Every value has `batch_axes` leading axes, such as chain and draw.
    """
    values = dict(values)
    xp = namespace(values)
    for intercept, columns in means.items():
        shape = values[intercept].shape
        batch_shape = shape[:batch_axes]
        response_shape = shape[batch_axes:]  # a categorical response has an intercept per level
        for term, mean in columns.items():
            slopes = values[term].reshape(*batch_shape, mean.size, *response_shape)
            shift = xp.moveaxis(slopes, batch_axes, -1) @ np.ravel(mean)
            values[intercept] = values[intercept] + sign * shift
    return values


def warn_if_bambis(model: Any) -> None:
    """Warn if this is the PyMC model inside a Bambi model. It has no link back to that model."""
    if "__obs__" in model.coords and "Intercept" in model.named_vars:
        warnings.warn(
            "This looks like the PyMC model inside a Bambi model. Its Intercept is that of centred "
            "predictors, which Bambi's predict would misread. Pass the bambi.Model itself.",
            stacklevel=3,
        )


def _name(term: Any) -> str:
    return term.alias or term.name
