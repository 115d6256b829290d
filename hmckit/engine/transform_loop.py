"""Run a user's transforms inside the pooled stage of the default warm-up.

They get the contract that `hmckit.warmup` gives them: `update` after every step, with the chains
as a named axis. So all chains step together here. A new step size or length takes effect at once,
for its own chain. A new metric waits for the next review, since the other rules need all of a
block's draws to come from one metric.

Every call of the user's code is in this file. At the end of a block it leaves what each
transform's `final` proposes in a `TransformMemory`, which `warmup/transformed.py` then reads.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from hmckit.adapt.units import Change, in_new_units
from hmckit.base import Adaptation, Params, PyTree, State
from hmckit.control import as_numpy_would, conform
from hmckit.dynamics import maps, metrics
from hmckit.engine.draw_loop import IN_LOCKSTEP, DrawLoop, Progress
from hmckit.engine.interface import CHAIN_AXIS, Batching, Kernels
from hmckit.engine.keys import step_key
from hmckit.engine.plan import Plan
from hmckit.engine.ring import Columns, Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Chains, tree_state
from hmckit.engine.warmup.metric_forms import is_ours
from hmckit.engine.warmup.observations import is_near_one
from hmckit.engine.warmup.transformed import TransformMemory
from hmckit.parts import full_info, infos_of, parts_of, with_metric
from hmckit.trees import select, varying_like


def begin(setup: Setup, kernels: Kernels, chains: Chains) -> Chains:
    """Give each chain a memory for each transform, in the shapes that a loop will carry.

    Only the shapes matter, since each transform starts afresh when the pooled stage begins.
    """

    def for_chain(chain: Chains) -> dict[str, TransformMemory]:
        one = jnp.ones_like(chain.states.logdensity)
        params = Params(one, one)
        all_parts = jax.tree.unflatten(setup.spec.structure, [params] * len(setup.spec.parts))
        inputs = step_key(chain.keys, 0), tree_state(chain.states, setup.layout), all_parts
        _, info = _zeros(jax.eval_shape(kernels.kernel.step, *inputs))
        state = _as_kernel_sees(setup, (), chain.states)
        return {
            field: _blank_memory(
                setup, field, transform, params, state, _lead_info(setup, info, state)
            )
            for field, transform in kernels.transforms.items()
        }

    memory = jax.vmap(for_chain, axis_name=CHAIN_AXIS)(chains)
    return chains._replace(transform_memory=varying_like(memory, chains))


def rehearse(
    setup: Setup, transforms: dict[str, Adaptation], params: PyTree, state: State, info: Any
) -> tuple[PyTree, PyTree]:
    """See `WarmUp.rehearse`."""
    lead = parts_of(params)[setup.spec.lead]
    info = _lead_info(setup, info, state)
    outputs = {}
    for field, transform in transforms.items():
        memory = _blank_memory(setup, field, transform, lead, state, info)
        metric = _identity(setup, state) if memory.latest is None else memory.latest
        tuning, updated, final = _one_update(transform, lead._replace(metric=metric), state, info)
        change = Change(memory.log_change, rough=memory.restarts)
        outputs[field] = in_new_units(tuning, change), updated, final
        if field == "metric":
            params = with_metric(params, memory.latest)
    return params, outputs


def advance(
    setup: Setup,
    kernels: Kernels,
    columns: Columns,
    plan: Plan,
    chains: Chains,
    ring: Ring,
    batching: Batching,
) -> tuple[Chains, Ring]:
    """Take all chains through a block, and let the transforms see every step."""
    loop = DrawLoop(kernels.kernel, setup.spec, setup.layout, columns, plan)
    transforms = _Transforms(setup, kernels.transforms, metrics.split(plan.metric))

    def step(everyone: Progress, counts: Array) -> Progress:
        def move(chain: Chains) -> tuple[State, Any]:
            return loop.step(everyone._replace(chain=chain), chain.params, counts)

        def learn(progress: Progress, state: State, info: Any) -> Progress:
            progress = loop.record(progress, state, info, counts)
            updated = transforms.update(progress.chain, _lead_info(setup, info, state))
            progress = progress._replace(chain=select(counts, updated, progress.chain))
            return loop.adapt(progress, loop.feedback(progress, info), counts)

        if batching.vectorised:
            states, infos = jax.vmap(move)(everyone.chain)
        else:
            states, infos = lax.map(move, everyone.chain)
        learn_all = jax.vmap(learn, (IN_LOCKSTEP, 0, 0), IN_LOCKSTEP, axis_name=CHAIN_AXIS)
        return learn_all(everyone, states, infos)

    chains = jax.vmap(transforms.before_block, axis_name=CHAIN_AXIS)(chains)
    first = jax.vmap(loop.begin, out_axes=IN_LOCKSTEP)(chains, ring.by_chain())
    done = loop.repeat(step, first)
    chains = jax.vmap(transforms.after_block, axis_name=CHAIN_AXIS)(done.chain)
    return chains, done.ring.joined()


@dataclass(frozen=True)
class _Transforms:
    """The user's transforms, as they act on one chain in a block under the shared `metric`."""

    setup: Setup
    by_field: dict[str, Adaptation]
    metric: metrics.Straightened

    def before_block(self, chain: Chains) -> Chains:
        """Do what the last review asked for: start afresh, or follow a change of metric."""
        state = _as_kernel_sees(self.setup, self.metric.map, chain.states)
        memories = {}
        for field, transform in self.by_field.items():
            memory = chain.transform_memory[field]
            if field == "metric":
                latest = select(memory.restarts, self.metric.linear, memory.latest)
                memory = memory._replace(latest=latest)
            fresh = conform(transform.init(self._params(chain, memory), state), memory.tuning)
            change = Change(memory.log_change, rough=~is_near_one(jnp.exp(memory.log_change)))
            converted = conform(in_new_units(memory.tuning, change), memory.tuning)
            tuning = select(memory.log_change != 0, converted, memory.tuning)
            memories[field] = memory._replace(
                tuning=select(memory.restarts, fresh, tuning),
                restarts=jnp.zeros_like(memory.restarts),
                log_change=jnp.zeros_like(memory.log_change),
            )
        return chain._replace(transform_memory=memories)

    def update(self, chain: Chains, info: Any) -> Chains:
        """Show each transform the latest step, and take from it only the field that it tunes."""
        state = _as_kernel_sees(self.setup, self.metric.map, chain.states)
        parts = parts_of(chain.params)
        lead = self.setup.spec.lead
        memories = {}
        for field, transform in self.by_field.items():
            memory = chain.transform_memory[field]
            new, tuning = transform.update(memory.tuning, self._params(chain, memory), state, info)
            memory = memory._replace(tuning=tuning)
            if field == "metric":
                _require_same_form(new.metric, memory.latest)
                memory = memory._replace(latest=new.metric)
            else:
                value = _if_usable(getattr(new, field), getattr(parts[lead], field))
                parts[lead] = parts[lead]._replace(**{field: value})
            memories[field] = memory
        params = jax.tree.unflatten(self.setup.spec.structure, parts)
        return conform(chain._replace(params=params, transform_memory=memories), chain)

    def after_block(self, chain: Chains) -> Chains:
        """Ask each transform for the value that it would sample with now."""
        memories = {}
        for field, transform in self.by_field.items():
            memory = chain.transform_memory[field]
            params = self._params(chain, memory)
            proposal = getattr(transform.final(memory.tuning, params), field)
            if field != "metric":
                proposal = _if_usable(proposal, getattr(params, field))
            memories[field] = memory._replace(proposal=conform(proposal, memory.proposal))
        return chain._replace(transform_memory=memories)

    def _params(self, chain: Chains, memory: TransformMemory) -> Params:
        """What a transform is shown. The metric's own transform sees the last that it returned."""
        metric = self.metric.linear if memory.latest is None else memory.latest
        return parts_of(chain.params)[self.setup.spec.lead]._replace(metric=metric)


def _as_kernel_sees(setup: Setup, layers: maps.Map, state: State) -> State:
    """A flat state in the metric's coordinates: reparameterised, and without Gibbs entries."""
    with as_numpy_would():
        position, logdensity, gradient = maps.straighten(
            layers, setup.free(state.position), state.logdensity, setup.free(state.gradient)
        )
    state = state._replace(position=position, logdensity=logdensity, gradient=gradient)
    return tree_state(state, setup.free_layout)


def _lead_info(setup: Setup, info: Any, state: State) -> Any:
    """The info of the leading part, with arrays for the fields that the kernel left out."""
    info = infos_of(info)[setup.spec.lead] if len(setup.spec.parts) > 1 else info
    return full_info(info, state.logdensity.dtype)


def _identity(setup: Setup, state: State) -> metrics.Diagonal:
    return metrics.Diagonal(jnp.ones(setup.dimension, state.logdensity.dtype))


def _one_update(
    transform: Adaptation, params: Params, state: State, info: Any
) -> tuple[PyTree, Params, Params]:
    """A transform's memory after its first update, the params from that, and its final params."""
    updated, tuning = transform.update(transform.init(params, state), params, state, info)
    return tuning, updated, transform.final(tuning, updated)


def _blank_memory(
    setup: Setup, field: str, transform: Adaptation, params: Params, state: State, info: Any
) -> TransformMemory:
    zero = jnp.zeros_like(state.logdensity)
    identity = _identity(setup, state)

    def one_update(metric: Any) -> tuple[PyTree, Params, Params]:
        return _one_update(transform, params._replace(metric=metric), state, info)

    try:
        metric = _first_metric(one_update, identity) if field == "metric" else identity
        tuning, _, _ = _zeros(jax.eval_shape(one_update, metric))
    except Exception as error:
        error.add_note(f"This came from the transform that hmckit.recipe was given as {field}=.")
        raise
    if field != "metric":
        _require_sets(field, transform, params._replace(metric=metric), state, info)
        return TransformMemory(tuning, None, zero, jnp.bool_(True), zero)
    return TransformMemory(tuning, metric, metric, jnp.bool_(True), zero)


def _first_metric(one_update: Any, identity: metrics.Diagonal) -> Any:
    """A metric of the form that a transform returns, which a loop must know before it begins."""
    given = None  # so that the transform is free to choose a form
    try:
        _, _, final = jax.eval_shape(one_update, given)
    except (AttributeError, TypeError, ValueError):  # it reads the metric that it is given
        given = identity
        _, _, final = jax.eval_shape(one_update, given)
    if final.metric is None:
        raise ValueError(
            "metric= was given a transform that never sets params.metric. Give it as the argument "
            "that it tunes, or give metric a metric to hold."
        )
    if is_ours(final.metric):
        form = metrics.recast(identity, like=_zeros(final.metric))
    else:  # only the transform can make a metric of its own class
        _, updated, final = one_update(given)
        is_own = updated.metric is not None and not is_ours(updated.metric)
        form = updated.metric if is_own else final.metric
    return metrics.checked(jax.tree.map(jnp.asarray, form), identity.scale)


def _require_sets(
    field: str, transform: Adaptation, params: Params, state: State, info: Any
) -> None:
    """Refuse a transform that was meant for another field, and would hold this one by accident."""

    def try_once(params: Params) -> None:
        _, updated, final = _one_update(transform, params, state, info)
        value = getattr(params, field)
        if getattr(updated, field) is value and getattr(final, field) is value:
            raise ValueError(
                f"{field}= was given a transform that never sets params.{field}. Give it as the "
                f"argument that it tunes, or give {field} a number to hold."
            )

    jax.eval_shape(try_once, params)


def _require_same_form(new: Any, old: Any) -> None:
    if len({jax.tree.structure(new), jax.tree.structure(old)}) > 1:
        raise TypeError(
            f"The transform given as metric= returns a {type(new).__name__} from update, but a "
            f"{type(old).__name__} from final. Return the same kind of metric from both."
        )


def _if_usable(value: Array, previous: Array) -> Array:
    """A step size or a length, unless it is not positive and finite."""
    return jnp.where(jnp.isfinite(value) & (value > 0), value, previous)


def _zeros(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
