"""How a `Result` shows itself, as text and in a notebook."""

from typing import Any

import jax
import numpy as np

from hmckit.diagnostics import notebook
from hmckit.diagnostics.checks import listed


def as_text(result: Any, has_values: bool) -> str:
    """One line on a `Result`. Inside `jit` or `vmap` it has no values, and only sizes to show."""
    shape: tuple[int, ...] = getattr(result.stats["logdensity"], "shape", ())
    if len(shape) < 2:  # `jax.tree.map` has made its leaves into something else
        return f"Result({result.sampler}: draws={result.draws!r})"
    *batch_shape, num_chains, num_draws = shape
    size = f"{num_chains} chains of {num_draws} draws"
    if batch_shape:
        size = f"{' x '.join(map(str, batch_shape))} fits, each {size}"
    if not has_values:
        return f"Result({result.sampler}: {size}, traced)"
    if batch_shape:
        num_doubtful = np.sum(jax.device_get(result.doubtful))
        return f"Result({result.sampler}: {size}, {num_doubtful} doubtful)"
    kinds = ", ".join(finding.kind for finding in result.findings) or "none"
    return (
        f"Result({result.sampler}: {size} after {result.num_warmup} warm-up steps, "
        f"{result.num_gradients} gradients, findings: {kinds})"
    )


def as_html(result: Any, has_values: bool, is_batch: bool) -> str:
    """A `Result`'s findings and summary, or for a batch of fits, which of them are doubtful."""
    heading = notebook.paragraph(repr(result))
    if not has_values:
        return heading
    if is_batch:
        which = listed(np.ravel(jax.device_get(result.doubtful)))
        advice = "Take one fit with jax.tree.map(lambda x: x[i], result)."
        return heading + notebook.paragraph(f"Doubtful fits: {which}. {advice}")
    body = notebook.paragraph("No draws were kept.") if result.draws is None else ""
    if result.draws is not None or result.expectations is not None:
        body += result.summary()._html_table()
    return notebook.findings_list(result.findings) + heading + body
