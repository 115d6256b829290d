"""What `sample` returns."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmckit.base import PyTree
from hmckit.diagnostics.checks import Finding
from hmckit.diagnostics.streaming import Moments
from hmckit.diagnostics.summary import Summary, summarize
from hmckit.driver.results.arviz import to_arviz
from hmckit.driver.storage import archive
from hmckit.trees import leaf_name


@dataclass
class Result:
    """The draws of a run, and what is known about them.

    Attributes:
        draws: The position's pytree, or that of `keep`, with NumPy leaves shaped
            (chain, draw, ...). None if only expectations were kept.
        stats: Arrays shaped (chain, draw): "logdensity" (in unconstrained space), the fields
            of `Info`, and "energy_variance", the mean squared energy error. Where a draw is
            several steps, counts and flags cover them all.
        params: The tuned `Params`, which `sample(params=...)` can reuse.
        num_gradients: Gradients of all chains, warm-up included.
        num_warmup: Steps of warm-up in each chain.
        sampler: The name of the kernel that made the draws.
        findings: What the `SamplingWarning` said, as data. Empty for a healthy run.
        expectations: With `keep=hmckit.expectations(...)`, the pooled `mean` and `variance`.
    """

    draws: PyTree
    stats: dict[str, np.ndarray]
    params: Any
    num_gradients: int
    num_warmup: int
    sampler: str
    findings: tuple[Finding, ...] = ()
    expectations: Moments | None = None
    source: Any = field(default=None, init=False, repr=False, compare=False)
    _summary: Summary | None = field(default=None, init=False, repr=False, compare=False)

    def __repr__(self) -> str:
        chains, draws = self.stats["logdensity"].shape
        kinds = ", ".join(finding.kind for finding in self.findings) or "none"
        return (
            f"Result({self.sampler}: {chains} chains of {draws} draws after {self.num_warmup} "
            f"warm-up steps, {self.num_gradients} gradients, findings: {kinds})"
        )

    def summary(self) -> Summary:
        """A table of estimates and diagnostics for each coordinate. It honours any weights."""
        if self._summary is None:
            self._summary = summarize(self._stored_draws(), self.stats["log_weight"])
        return self._summary

    def to_arviz(
        self,
        coords: dict[str, Any] | None = None,
        dims: dict[str, list[str]] | None = None,
        *,
        log_likelihood: bool = False,
        posterior_predictive: bool = False,
    ) -> Any:
        """An `InferenceData` under ArviZ 0.23, or a `DataTree` under ArviZ 1.

        ArviZ ignores weights, so weighted draws are resampled within each chain.

        Args:
            coords: Labels for each named dimension.
            dims: For each leaf's name, the names of its dimensions after chain and draw.
            log_likelihood: Add the pointwise log likelihood of a NumPyro or PyMC model.
            posterior_predictive: Add such a model's simulated data, one set for each draw.
        """
        self._stored_draws()
        return to_arviz(self, coords, dims, log_likelihood, posterior_predictive)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, in NumPy's `.npz` format and with no pickle."""
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.repr}
        if self.expectations is not None:
            moments = self.expectations
            residues = (*map(_plain, moments.residues[:2]), moments.residues[2])
            data["expectations"] = moments._replace(
                mean=_plain(moments.mean), variance=_plain(moments.variance), residues=residues
            )
        archive.write(Path(path), data | {"draws": _plain(self.draws)})

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: PyTree = None) -> "Result":
        """Read what `save` wrote.

        Args:
            path: The file.
            like: A position whose classes the draws should have. Without it, anything but
                dicts, lists and tuples comes back as a dict from each leaf's name.
        """
        data = archive.read(Path(path))
        if not isinstance(data, dict) or "stats" not in data:
            raise ValueError(f"{path} is not a saved Result. Open a checkpoint with sample.")
        if like is not None and isinstance(data["draws"], dict):
            saved = {leaf_name(p): x for p, x in jax.tree.leaves_with_path(data["draws"])}
            data["draws"] = jax.tree.map_with_path(lambda p, _: saved[leaf_name(p)], like)
        return cls(**data)

    def _stored_draws(self) -> PyTree:
        if self.draws is None:
            raise ValueError("This run kept no draws. Its estimates are in result.expectations.")
        return self.draws


def _plain(tree: PyTree) -> PyTree:
    """The tree if it has only built-in containers, and otherwise its leaves by name."""

    def is_plain(node: Any) -> bool:
        if type(node) in (dict, list, tuple):
            return all(map(is_plain, node.values() if isinstance(node, dict) else node))
        return node is None or hasattr(node, "dtype")

    return tree if is_plain(tree) else {leaf_name(p): x for p, x in jax.tree.leaves_with_path(tree)}
