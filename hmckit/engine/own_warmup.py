"""The warm-up of a `Sampler`: its own adaptation acts after every step, for a fixed number."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hmckit.adapt.warmup import in_final_form
from hmckit.base import Adaptation, Numeric, PyTree, State
from hmckit.control import conform
from hmckit.diagnostics.warmup import WarmupReport
from hmckit.engine import sampling
from hmckit.engine.interface import CHAIN_AXIS, Batching, Kernels, Opening, StatesAt, Tuning
from hmckit.engine.keys import step_key
from hmckit.engine.plan import Block, Plan, block_until_review
from hmckit.engine.ring import Columns, History, Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Chains, Run, flat_state, total, tree_state
from hmckit.engine.status import Stage, first_status
from hmckit.parts import full_info
from hmckit.trees import namespace, varying_like

# In place of a `Sampler`'s adaptation, when the caller gives the params.
_UNADAPTED = Adaptation(
    init=lambda params, state: (),
    update=lambda tuning, params, state, info: (params, tuning),
    final=lambda tuning, params: params,
)


@dataclass(frozen=True)
class OwnWarmUp:
    """A `WarmUp` whose `Kernels.transforms` is one `Adaptation` of all the params."""

    stages = (Stage.ADAPTING,)
    shares_params = False
    has_transforms = True

    def ring_rows(self, setup: Setup) -> int:
        return 0

    def needs_all_chains(self, stage: Stage) -> bool:
        return stage == Stage.ADAPTING

    def without_tuning(self) -> tuple["OwnWarmUp", Adaptation]:
        return self, _UNADAPTED

    def rehearse(
        self, setup: Setup, transforms: Adaptation, params: PyTree, state: State, info: Any
    ) -> tuple[PyTree, PyTree]:
        info = full_info(info, state.logdensity.dtype)
        tuned, tuning = transforms.update(transforms.init(params, state), params, state, info)
        return transforms.final(tuning, tuned), (tuned, tuning)

    def read_warm_start(self, setup: Setup, params: PyTree) -> Any:
        return None  # it reaches the adaptation as each chain's first params

    def begin_transforms(self, setup: Setup, kernels: Kernels, chains: Chains) -> Chains:
        def init(chain: Chains) -> PyTree:
            return kernels.transforms.init(chain.params, tree_state(chain.states, setup.layout))

        def first_step(chains: Chains) -> Chains:
            return _step(setup, kernels, jnp.int32(0), chains, vectorised=False)

        chains = chains._replace(transform_memory=jax.vmap(init, axis_name=CHAIN_AXIS)(chains))
        # A loop cannot change the form of a metric, so give it now the form that it will have.
        later = jax.eval_shape(first_step, chains).params
        later = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), later)
        return chains._replace(params=jax.vmap(in_final_form)(chains.params, later))

    def start(self, setup: Setup, chains: Chains, opening: Opening) -> Run:
        status = first_status(
            namespace(chains),
            chains.states.position.dtype,
            stage=Stage.ADAPTING,
            budget=opening.budget,
            has_params=opening.has_params,
            next_review=opening.budget,
        )
        return Run(chains, approach=None, status=status, metric=None)

    def plan(
        self, setup: Setup, stage: Stage, run: Run, most_draws: Numeric, rank: int | None
    ) -> tuple[Plan, Chains]:
        return Plan(block_until_review(run.status, stage, most_draws)), run.chains

    def advance(
        self,
        setup: Setup,
        stage: Stage,
        kernels: Kernels,
        columns: Columns,
        plan: Plan,
        chains: Chains,
        ring: Ring,
        batching: Batching,
    ) -> tuple[Chains, Ring]:
        def step(number: Numeric, old: Chains) -> Chains:
            new = _step(setup, kernels, number, old, batching.vectorised)
            return varying_like(conform(new, old), old)

        first = plan.block.first_step
        last = first + plan.block.num_steps
        return lax.fori_loop(first, last, step, varying_like(chains, chains)), ring

    def take_in(self, stage: Stage, run: Run, chains: Chains, block: Block) -> Run:
        return sampling.take_in(run, chains, block)

    def review(
        self, setup: Setup, stage: Stage, run: Run, history: History, states_at: StatesAt
    ) -> Run:
        return run.with_status(stage=conform(Stage.SAMPLING, run.status.stage))

    def end_transforms(self, setup: Setup, kernels: Kernels, chains: Chains) -> Chains:
        final = jax.vmap(kernels.transforms.final, axis_name=CHAIN_AXIS)
        return chains._replace(
            params=final(chains.transform_memory, chains.params), transform_memory=None
        )

    def tuning(self, setup: Setup, run: Run, given: PyTree, rank: int | None) -> Tuning:
        params = run.chains.params if given is None else given
        spent = total(setup.gather(run.chains.num_gradients))
        return Tuning(params, np.int32(1), run.status.num_steps, spent, WarmupReport())


def _step(
    setup: Setup, kernels: Kernels, number: Numeric, chains: Chains, vectorised: bool
) -> Chains:
    """Move every chain once, and then adapt them all together, since the transforms may pool."""

    def move(chain: Chains) -> PyTree:
        state = tree_state(chain.states, setup.layout)
        state, info = kernels.kernel.step(step_key(chain.keys, number), state, chain.params)
        info = full_info(info, state.logdensity.dtype)
        return state, info, info.num_gradients

    states, infos, spent = jax.vmap(move)(chains) if vectorised else lax.map(move, chains)
    update = jax.vmap(kernels.transforms.update, axis_name=CHAIN_AXIS)
    params, memory = update(chains.transform_memory, chains.params, states, infos)
    return chains._replace(
        states=jax.vmap(flat_state)(states),
        params=params,
        num_gradients=chains.num_gradients + spent,
        transform_memory=memory,
    )
