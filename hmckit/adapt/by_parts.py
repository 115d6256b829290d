"""Adapt each part of a composed kernel by its own info."""

from typing import Any, NamedTuple

from hmckit.base import Adaptation, Params, PyTree, State
from hmckit.parts import Signed


class _EachPart(NamedTuple):
    """The tuning of each part. Any other tuning belongs to a transform of the whole."""

    tunings: tuple[PyTree, ...]


def by_parts(adaptation: Any) -> Adaptation:
    """Let a transform of one `Params`, or a tuple of such transforms, act on a tuple of them.

    A transform that was written for the whole tuple is given the whole tuple.
    """

    def for_each(params: tuple[PyTree, ...]) -> list[Adaptation]:
        """A transform for each part. A part may itself be composed."""
        given = adaptation if type(adaptation) is tuple else (adaptation,) * len(params)
        if type(params) is not tuple or len(given) != len(params):
            raise ValueError(
                f"adaptation is a tuple of {len(given)}, so the kernel must be composed of as many "
                "parts. Give one for each part, or join transforms with hmckit.adapt.chain."
            )
        return [by_parts(own) for own in given]

    def init(params: PyTree, state: State) -> PyTree:
        if type(adaptation) is not tuple:
            try:
                return adaptation.init(params, state)
            except AttributeError as error:
                # A transform of one `Params` shows itself by asking the tuple for a field.
                wants_a_field = error.obj is params and error.name in Params._fields
                if not (wants_a_field and type(params) is tuple):
                    raise
        tunings = [own.init(params[i], _part(state, i)) for i, own in enumerate(for_each(params))]
        return _EachPart(tuple(tunings))

    def update(tuning: PyTree, params: PyTree, state: State, info: Any) -> tuple[PyTree, PyTree]:
        if not isinstance(tuning, _EachPart):
            return adaptation.update(tuning, params, state, info)
        updated = [
            own.update(tuning.tunings[i], params[i], _part(state, i), info.parts[i])
            for i, own in enumerate(for_each(params))
        ]
        params, tunings = zip(*updated, strict=True)
        return params, _EachPart(tunings)

    def final(tuning: PyTree, params: PyTree) -> PyTree:
        if not isinstance(tuning, _EachPart):
            return adaptation.final(tuning, params)
        parts = zip(for_each(params), tuning.tunings, params, strict=True)
        return tuple(own.final(own_tuning, part) for own, own_tuning, part in parts)

    return Adaptation(init, update, final)


def _part(state: State, i: int) -> State:
    """The state as part i sees it. A composed kernel keeps each part's own fields in `extra`."""
    momentum, padding, extra = state.extra[i]
    extra = extra.extra if isinstance(extra, Signed) else extra
    return state._replace(momentum=momentum, padding=padding, extra=extra)
