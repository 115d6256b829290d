"""Small compiled programs beside the sampler's, reused whenever the computation is the same."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from hmckit.base import PyTree
from hmckit.tracing import trace


class TracedFunction(NamedTuple):
    """A function as it was when it was traced. It is compiled when first called."""

    traced: Any

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "TracedFunction":
        """Trace `function` for arguments like `examples`."""
        return cls(trace(function, *examples))

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.traced.outputs

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._compiled(False)(self.traced.constants, arguments)

    def map(self, *arguments: PyTree) -> PyTree:
        """Call it on each row of the arguments in turn, so that memory holds one row's work."""
        return self._compiled(True)(self.traced.constants, arguments)

    def _compiled(self, mapped: bool) -> Any:
        slot = _slot(self.traced.key, mapped)
        bind = self.traced.bind

        def run(constants: Any, arguments: tuple[PyTree, ...]) -> PyTree:
            function = bind(constants)
            return (
                jax.lax.map(lambda x: function(*x), arguments) if mapped else function(*arguments)
            )

        if not slot:
            slot.append(jax.jit(run))
        return slot[0]


@functools.lru_cache(maxsize=16)
def _slot(key: Hashable, mapped: bool) -> list[Any]:
    return []
