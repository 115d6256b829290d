"""Apply a function of the user's to every draw of a result, with the guards that a density has."""

from collections.abc import Callable

import jax

from hmckit.base import PyTree
from hmckit.diagnostics import warmup
from hmckit.driver.results.verdict import Verdict
from hmckit.tracing import find_bad_index, trace
from hmckit.tracing.indices import has_sites
from hmckit.tracing.indices.finding import Role, raise_if_known

_MAPPED = Role("the function given to map or summary", "its values would be wrong")


def guard_mapped(
    function: Callable[[PyTree], PyTree], draws: PyTree, verdict: Verdict | None
) -> Verdict | None:
    """Refuse a function whose data JAX would change, or that indexes out of range at any draw.

    Under `jit` or `vmap` a bad index cannot be raised, so it joins the verdict that is returned.
    """
    one_draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), draws)
    traced = trace(function, one_draw)
    if not has_sites(traced):
        return verdict
    cases = jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), draws)
    found = raise_if_known(find_bad_index(traced, _MAPPED, cases))
    if found is None:
        return verdict
    verdict = verdict or Verdict()
    return verdict.with_checks([warmup.bad_index(found), *verdict.outcomes()])
