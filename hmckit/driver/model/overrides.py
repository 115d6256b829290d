"""The arguments `step_size`, `length` and `metric` of `recipe`, as rules of the default warm-up."""

import inspect
from typing import Any, NamedTuple

import jax
import numpy as np

from hmckit.base import Adaptation
from hmckit.diagnostics.checks import is_traced
from hmckit.engine.default_warmup import DEFAULT_RULES
from hmckit.engine.spec import Spec
from hmckit.engine.warmup.rule import Held, Rule, Rules
from hmckit.engine.warmup.transformed import HeldMetric, Transformed, TransformedMetric

_METRIC_MEMBERS = ("dimension", "apply", "apply_transpose")
_EXAMPLES = {"step_size": "dual_averaging", "length": "chees", "metric": "variance_metric"}


class _DefaultRule:
    """Stands for an argument that was left out. A factory's own option may want to be None."""

    def __repr__(self) -> str:
        return "<the default's rule>"


DEFAULT_RULE = _DefaultRule()


class Overrides(NamedTuple):
    """The rule for each field, and by field the user's transforms and held values."""

    rules: Rules
    transforms: dict[str, Adaptation]
    held: dict[str, Any]


def split_from_options(
    factory: Any, given: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of these arguments, those that the warm-up takes and those that go to the factory."""
    given = {name: value for name, value in given.items() if value is not DEFAULT_RULE}
    for_factory = {name: x for name, x in given.items() if _is_option(factory, name, x)}
    choices = {name: x for name, x in given.items() if name not in for_factory and x is not None}
    return choices, for_factory


def rules_for(name: str, spec: Spec, choices: dict[str, Any]) -> Overrides:
    """Check the user's choices for the kernel `name`."""
    if "length" in choices and name == "nuts":
        raise ValueError(
            "nuts chooses the length of each trajectory itself, so it takes no length. Leave it "
            "out, or use 'hmc'."
        )
    if "step_size" in choices and spec.target_is_fixed and len(spec.parts) == 1:
        raise ValueError(
            "target_acceptance is the aim of the default's rule for the step size, which step_size "
            "replaces. Give only one, as in step_size=hmckit.adapt.dual_averaging(0.9)."
        )
    rules: dict[str, Rule] = {}
    transforms = {}
    held = {}
    for field, value in choices.items():
        if _is_transform(value):
            transforms[field] = value
            rules[field] = TransformedMetric() if field == "metric" else Transformed(field)
        elif field == "metric":
            _require_metric(value)
            held[field] = value
            rules[field] = HeldMetric()
        else:
            _require_positive(field, value)
            held[field] = value
            rules[field] = Held(field)
    return Overrides(DEFAULT_RULES._replace(**rules), transforms, held)


def _is_option(factory: Any, name: str, value: Any) -> bool:
    """Whether a user's factory takes this keyword. Its `**options` take all but a transform."""
    if not callable(factory):
        return False
    try:
        _, *parameters = inspect.signature(factory).parameters.values()
    except (TypeError, ValueError):  # it has no signature to read
        return False
    takes_any = any(x.kind == x.VAR_KEYWORD for x in parameters)
    return name in [x.name for x in parameters] or (takes_any and not _is_transform(value))


def _is_transform(value: Any) -> bool:
    return all(callable(getattr(value, name, None)) for name in Adaptation._fields)


def _require_positive(field: str, value: Any) -> None:
    is_number = isinstance(value, int | float | np.number | np.ndarray | jax.Array)
    if not is_number or isinstance(value, bool) or np.ndim(value) > 0:
        raise _wrong_kind(field, "one number", value)
    if not is_traced(value) and not 0 < float(value) < np.inf:
        raise ValueError(f"{field} must be positive and finite, not {value}.")


def _require_metric(value: Any) -> None:
    if not all(hasattr(value, name) for name in _METRIC_MEMBERS):
        raise _wrong_kind("metric", "a metric, such as hmckit.metrics.diagonal(variances),", value)
    if jax.tree_util.all_leaves([value]):
        raise TypeError(
            f"metric must be a pytree, but a {type(value).__name__} is not. Make it a named tuple, "
            "or register its class with jax.tree_util."
        )


def _wrong_kind(field: str, wanted: str, value: Any) -> TypeError:
    found = "a function: call it" if callable(value) else repr(value)
    return TypeError(
        f"{field} must be {wanted} to hold, or a transform, such as "
        f"hmckit.adapt.{_EXAMPLES[field]}(). It is {found}."
    )
