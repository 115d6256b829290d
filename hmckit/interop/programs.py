"""Small compiled programs beside the sampler's, reused whenever the computation is the same."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from hmckit.base import PyTree
from hmckit.tracing import Computation, trace

# A model needs a handful of these programs, so this keeps those of the last few models.
_NUM_KEPT = 16


class TracedFunction(NamedTuple):
    """A function as it was when it was traced. It is compiled when first called."""

    traced: Computation

    @classmethod
    def of(cls, function: Callable[..., PyTree], *examples: PyTree) -> "TracedFunction":
        """Trace `function` for arguments like `examples`."""
        return cls(trace(function, *examples))

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes of what it returns."""
        return self.traced.outputs

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._compiled(mapped=False)(self.traced.constants, arguments)

    def map(self, *arguments: PyTree) -> PyTree:
        """Call it on each row of the arguments in turn, so that memory holds one row's work."""
        return self._compiled(mapped=True)(self.traced.constants, arguments)

    def _compiled(self, mapped: bool) -> Any:
        slot = _slot(self.traced.key, mapped)
        bind = self.traced.bind

        def run(constants: Any, arguments: tuple[PyTree, ...]) -> PyTree:
            function = bind(constants)
            if mapped:
                return jax.lax.map(lambda row: function(*row), arguments)
            return function(*arguments)

        if not slot:
            slot.append(jax.jit(run))
        return slot[0]


@functools.lru_cache(maxsize=_NUM_KEPT)
def _slot(key: Hashable, mapped: bool) -> list[Any]:
    """The list that holds the compiled program of this computation. It is empty at first."""
    return []
