"""What `sample` returns."""

import copy
import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics import notebook
from hmckit.diagnostics.checks import HARMLESS, KINDS, OF_MIXING, Finding, is_traced, listed
from hmckit.diagnostics.streaming import Moments
from hmckit.diagnostics.summary import Summary, summarize, summarize_moments
from hmckit.driver.results.arviz import to_arviz
from hmckit.driver.results.loading import read_result
from hmckit.driver.results.verdict import Verdict, judge_again
from hmckit.driver.storage import archive
from hmckit.driver.storage.records import plain
from hmckit.tempering import log_evidence
from hmckit.trees import leaf_name

_CHILDREN = ("draws", "stats", "params", "num_gradients", "num_warmup", "expectations", "_verdict")


class _Findings:
    """The field `findings`: those that were given, then the verdict's, worded when read."""

    def __get__(self, result: "Result | None", owner: type) -> tuple[Finding, ...]:
        if result is None:
            return ()  # the field's default
        if result._verdict is None:
            return result._notes
        result._require_one_fit("findings")
        return (*result._notes, *result._verdict.findings())

    def __set__(self, result: "Result", findings: tuple[Finding, ...]) -> None:
        result._notes = tuple(findings)
        if result._verdict is not None:
            never = result._verdict.doubtful & False
            result._verdict = replace(result._verdict, checks=(), doubtful=never)


class _ByIdentity:
    """Lets any object be part of a pytree's structure, which must be hashable."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


@dataclass
class Result:
    """The draws of a run, and what is known about them.

    It is a pytree. From `sample` under `jit` or `vmap` its leaves are JAX arrays, with any axes of
    the batch first. `doubtful` and `flags` then have one boolean for each fit, and
    `jax.tree.map(lambda x: x[i], results)` is one fit, with its `summary()` and `findings`.

    Attributes:
        draws: The position's pytree, or that of `keep`, with NumPy leaves shaped
            (chain, draw, ...). None if only expectations were kept.
        stats: Arrays shaped (chain, draw): "logdensity" (in unconstrained space), the fields
            of `Info`, and "energy_variance", the mean squared energy error. Where a draw is
            several steps, counts and flags cover them all. "sticky" marks the draws behind a
            "halvings" finding, or a "divergences" finding that comes from rejections.
        params: The tuned `Params`, which `sample(params=...)` can reuse.
        num_gradients: Gradients of all chains, warm-up included.
        num_warmup: Steps of warm-up in each chain.
        sampler: The name of the kernel that made the draws.
        findings: What the `SamplingWarning` said, as data. Empty for a healthy run.
        expectations: With `keep=hmckit.expectations(...)`, the pooled `mean` and `variance`, and
            each mean's `mcse`, `ess` and `rhat`.
    """

    draws: PyTree
    stats: dict[str, np.ndarray]
    params: Any
    num_gradients: int
    num_warmup: int
    sampler: str
    findings: _Findings = _Findings()
    expectations: Moments | None = None
    source: Any = field(default=None, init=False, repr=False, compare=False)
    _verdict: Verdict | None = field(default=None, init=False, repr=False, compare=False)
    # A result that was loaded or built by hand has no verdict, only these.
    _notes = ()  # type: tuple[Finding, ...]
    _moved_chains = ()  # type: tuple[int, ...]
    _straightened = ()  # type: tuple[str, ...]

    @property
    def doubtful(self) -> Numeric:
        """Whether a check failed: a `bool`, or an array for a traced run or a batch of them."""
        noted = any(note.kind not in HARMLESS for note in self._notes)
        if self._verdict is None:
            return np.full(self._batch_shape, noted) if self._batch_shape else noted
        doubtful = self._verdict.doubtful | True if noted else self._verdict.doubtful
        return bool(doubtful) if isinstance(doubtful, np.generic) else doubtful

    @property
    def flags(self) -> dict[str, Numeric]:
        """For each kind of finding, whether this fit has it: an array for a batch of fits."""
        never = self.doubtful & False
        flags = dict.fromkeys(KINDS, never) | {note.kind: never | True for note in self._notes}
        for check in self._verdict.outcomes() if self._verdict else ():
            flags[check.kind] = flags.get(check.kind, never) | check.failed
        return {kind: bool(x) if isinstance(x, np.generic) else x for kind, x in flags.items()}

    @property
    def log_evidence(self) -> Numeric:
        """The log integral of the density, from `sampler="tempered"`; otherwise None.

        It is the log marginal likelihood if the density has kept all its constants.
        """
        return log_evidence(self.stats).value if "stones" in self.stats else None

    @property
    def log_evidence_error(self) -> Numeric:
        """The standard error of `log_evidence`, or None."""
        return log_evidence(self.stats).error if "stones" in self.stats else None

    @property
    def moved_chains(self) -> tuple[int, ...]:
        """The chains that warm-up moved out of a mode of negligible mass."""
        if self._verdict is None or self._verdict.moved is None:
            return self._moved_chains
        self._require_one_fit("moved_chains")
        return tuple(np.flatnonzero(jax.device_get(self._verdict.moved)).tolist())

    @property
    def straightened(self) -> tuple[str, ...]:
        """The names of the scales whose funnels a learned change of variables straightened."""
        if self._verdict is None or self._verdict.straightened is None:
            return self._straightened
        self._require_one_fit("straightened")
        scales = np.flatnonzero(jax.device_get(self._verdict.straightened))
        return tuple(map(self._verdict.position.at, scales))

    def __repr__(self) -> str:
        if len(getattr(self.stats["logdensity"], "shape", ())) < 2:  # mapped to something else
            return f"Result({self.sampler}: draws={self.draws!r})"
        *batch, chains, draws = self.stats["logdensity"].shape
        size = f"{chains} chains of {draws} draws"
        size = f"{' x '.join(map(str, batch))} fits, each {size}" if batch else size
        if not self._has_values:
            return f"Result({self.sampler}: {size}, traced)"
        if batch:
            return (
                f"Result({self.sampler}: {size}, {np.sum(jax.device_get(self.doubtful))} doubtful)"
            )
        kinds = ", ".join(finding.kind for finding in self.findings) or "none"
        return (
            f"Result({self.sampler}: {size} after {self.num_warmup} warm-up steps, "
            f"{self.num_gradients} gradients, findings: {kinds})"
        )

    def _repr_html_(self) -> str:
        heading = notebook.paragraph(repr(self))
        if not self._has_values:
            return heading
        if self._batch_shape:
            which = listed(np.ravel(jax.device_get(self.doubtful)))
            advice = "Take one fit with jax.tree.map(lambda x: x[i], result)."
            return heading + notebook.paragraph(f"Doubtful fits: {which}. {advice}")
        body = notebook.paragraph("No draws were kept.") if self.draws is None else ""
        if self.draws is not None or self.expectations is not None:
            body += self.summary()._html_table()
        return notebook.findings_list(self.findings) + heading + body

    def summary(self, function: Callable[[PyTree], PyTree] | None = None) -> Summary:
        """Any findings, and a table of estimates and diagnostics. It honours any weights.

        Args:
            function: Summarise and check this function of each draw instead, as `map` does.
        """
        self._require_one_fit("summary()")
        if function is not None:
            return self.map(function).summary()
        if self.draws is None and self.expectations is not None:
            summary = summarize_moments(jax.device_get(self.expectations))
        else:
            summary = summarize(*jax.device_get((self._stored_draws(), self.stats["log_weight"])))
        summary.findings = self.findings
        return summary

    def map(self, function: Callable[[PyTree], PyTree]) -> "Result":
        """The result for a JAX function of each draw, such as a prediction. It works under `jit`.

        Its mixing is checked afresh. Findings about the density or the integrator remain.
        """
        if self._batch_shape:
            return jax.vmap(lambda fit: fit.map(function))(self)
        by_draw = jax.tree.map(lambda x: x.swapaxes(0, 1), self._stored_draws())
        values = jax.lax.map(jax.vmap(function), by_draw)  # one draw at a time, to bound memory
        if not any(x.size for x in jax.tree.leaves(values)):
            raise ValueError("function returned no numbers. Return an array, or a pytree of them.")
        inputs = self._verdict, values, self.stats
        verdict, values, stats = inputs if is_traced(inputs) else jax.device_get(inputs)
        result = copy.copy(self)
        result.draws = jax.tree.map(lambda x: x.swapaxes(0, 1), values)
        result.source = None
        result._notes = tuple(note for note in self._notes if note.kind not in OF_MIXING)
        result._verdict = judge_again(verdict, result.draws, stats)
        return result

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
        self._require_one_fit("to_arviz()")
        self._stored_draws()
        return to_arviz(self, coords, dims, log_likelihood, posterior_predictive)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, in NumPy's `.npz` format and with no pickle."""
        self._require_one_fit("save()")
        archive.write(Path(path), self._as_data())

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: PyTree = None) -> "Result":
        """Read what `save` wrote, or the draws so far in a checkpoint folder.

        Args:
            path: The file or folder.
            like: A position whose classes the draws should have. Without it, anything but
                dicts, lists and tuples comes back as a dict from each leaf's name.
        """
        data = read_result(Path(path))
        history = data.pop("moved_chains", ()), data.pop("straightened", ())
        result = cls(**data)
        result._moved_chains, result._straightened = history
        if like is not None and isinstance(result.draws, dict):
            saved = {leaf_name(p): x for p, x in jax.tree.leaves_with_path(result.draws)}
            result.draws = jax.tree.map_with_path(lambda p, _: saved[leaf_name(p)], like)
        return result

    def _as_data(self) -> dict[str, Any]:
        """What a file holds. The findings are in words, so they never have to be found again."""
        data = {f.name: getattr(self, f.name) for f in fields(self) if f.init}
        data |= {"num_gradients": int(self.num_gradients), "num_warmup": int(self.num_warmup)}
        data |= {"moved_chains": self.moved_chains, "straightened": self.straightened}
        if self.expectations is not None:
            kept: Any = jax.tree.structure(self.expectations.mean)
            data["expectations"] = jax.tree.map(
                plain, self.expectations, is_leaf=lambda x: kept == jax.tree.structure(x)
            )
        return data | {"draws": plain(self.draws)}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": None}  # a model may hold closures, which do not pickle

    def __copy__(self) -> "Result":
        return _unflatten(*reversed(_flatten(self)))

    @property
    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.stats.get("logdensity", ()))[:-2]

    @property
    def _has_values(self) -> bool:
        leaves = jax.tree.leaves((self.stats, self._verdict))
        return not is_traced(leaves) and not any(type(x) is jax.ShapeDtypeStruct for x in leaves)

    def _require_one_fit(self, wanted: str) -> None:
        if not self._has_values:
            raise TypeError(
                f"result.{wanted} needs values, which a Result has not got inside jit or vmap. Use "
                "result.doubtful there, or return the Result and ask outside."
            )
        if self._batch_shape:
            index = ", ".join("0" * len(self._batch_shape))
            raise ValueError(
                f"result.{wanted} is for one fit, but this Result holds a batch of shape "
                f"{self._batch_shape}. result.doubtful flags each fit. Take one with "
                f"jax.tree.map(lambda x: x[{index}], result)."
            )

    def _stored_draws(self) -> PyTree:
        if self.draws is None:
            raise ValueError("This run kept no draws. Its estimates are in result.expectations.")
        return self.draws


def _flatten(result: Result) -> tuple[list[Any], tuple[Any, ...]]:
    history = result._notes, result._moved_chains, result._straightened
    static = result.sampler, *history, _ByIdentity(result.source)
    return [getattr(result, name) for name in _CHILDREN], static


def _flatten_with_keys(result: Result) -> tuple[list[Any], tuple[Any, ...]]:
    children, static = _flatten(result)
    return list(zip(map(jax.tree_util.GetAttrKey, _CHILDREN), children, strict=True)), static


def _unflatten(static: Any, children: Any) -> Result:
    result = object.__new__(Result)
    vars(result).update(zip(_CHILDREN, children, strict=True))
    result.sampler, result._notes, result._moved_chains, result._straightened, source = static
    result.source = source.value
    return result


jax.tree_util.register_pytree_with_keys(Result, _flatten_with_keys, _unflatten, _flatten)
