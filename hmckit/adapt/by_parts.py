"""Adapt each part of a composed kernel by its own info."""

from typing import Any, NamedTuple

from hmckit.base import Adaptation, Params, PyTree, State
from hmckit.parts import Signed


class _EachPart(NamedTuple):
    tunings: tuple[PyTree, ...]


def by_parts(adaptation: Any) -> Adaptation:
    """Let a transform of one `Params`, or a tuple of such transforms, act on a tuple of them.

    A transform that was written for the whole tuple is given the whole tuple.
    """

    def for_each(params: tuple[PyTree, ...]) -> list[Adaptation]:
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
                if error.obj is not params or error.name not in Params._fields:
                    raise
                if type(params) is not tuple:
                    raise
        parts = enumerate(zip(for_each(params), params, strict=True))
        return _EachPart(tuple(own.init(part, _part(state, i)) for i, (own, part) in parts))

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
        return tuple(own.final(memory, part) for own, memory, part in parts)

    return Adaptation(init, update, final)


def _part(state: State, i: int) -> State:
    momentum, padding, extra = state.extra[i]
    extra = extra.extra if isinstance(extra, Signed) else extra
    return state._replace(momentum=momentum, padding=padding, extra=extra)
