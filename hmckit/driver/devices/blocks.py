"""The compiled programs that take one group of chains through a block.

For a small model, compiling is most of a run. So the stages share a program wherever they can:

- The pooled stage and sampling differ only in numbers, so they are given the same shapes.
- A small run of MAMS also uses that program for the HMC of the per-chain stage. It then holds both
  kinds of dynamics, and a flag picks one. Such a program is called *fused*.
"""

from typing import Any, NamedTuple

import numpy as np

from hmckit.adapt.fisher_fit import ALWAYS_DENSE
from hmckit.base import PyTree
from hmckit.driver.devices.bundles import Bundle, Unbundled
from hmckit.driver.devices.ensemble import Ensemble
from hmckit.driver.devices.programs import Inputs, Program, form_of, shapes_of
from hmckit.driver.model.named import hmc_or_mams
from hmckit.dynamics.metrics import split
from hmckit.engine import sampling
from hmckit.engine.interface import Batching
from hmckit.engine.plan import Block, Plan, StepControl
from hmckit.engine.ring import Ring
from hmckit.engine.state import Chains, for_each
from hmckit.engine.status import Stage
from hmckit.engine.warmup import step_updates
from hmckit.parts import metric_of


class BlockCall(NamedTuple):
    """A block's program, and its arguments.

    Attributes:
        bundle: How the program takes and returns the chains.
        plan: From `pack_plan`.
    """

    program: Program
    bundle: Bundle | Unbundled
    chains: Chains
    plan: PyTree


class BlockPrograms:
    """Finds or makes the program for each block of an ensemble's run."""

    def __init__(self, ensemble: Ensemble):
        self._ensemble = ensemble
        placement = ensemble.placement
        recipe = ensemble.problem.recipe
        is_small = placement.in_numpy and ensemble.setup.dimension <= ALWAYS_DENSE
        is_mams = recipe.is_built_in and recipe.kernel_name == "mams"
        is_changed = recipe.options or recipe.gibbs or recipe.held or recipe.transforms
        is_default = is_mams and recipe.spec.tunes_step and not is_changed
        self._may_fuse = is_small and is_default and not placement.vectorised

    def call_for(
        self, stage: Stage, plan: Plan, chains: Chains, ring: Ring, shared_params: bool
    ) -> BlockCall:
        """For a block of this stage. `ring` is that of one group, or its shapes."""
        ensemble = self._ensemble
        placement = ensemble.placement
        if stage == Stage.SAMPLING and ring.motions is not None:
            # It goes on with the pooled stage's program, which expects a memory for the step size.
            memory = step_updates.restart(ensemble.setup.spec, chains.params)
            chains = chains._replace(step_memory=memory)

        has_map = plan.map or split(plan.metric).map
        is_fused = self._may_fuse and not has_map and not metric_of(chains.params)
        if is_fused and plan.metric is not None:  # as in the per-chain stage, each chain has one
            chains = chains._replace(metric=for_each(plan.metric, len(chains.keys)))
            plan = plan._replace(metric=None)
        is_approach = stage == Stage.PER_CHAIN and not is_fused
        batching = Batching(placement.vectorised, shared_params and placement.vectorised)

        packed_plan = pack_plan(plan, ensemble.space.dtype)
        one_chain = shapes_of(chains._replace(keys=None, states=None), 1)
        key = is_approach, is_fused, batching, form_of((one_chain, packed_plan, ring))
        if key not in ensemble.programs:
            packing_pays = placement.in_numpy and not ensemble.setup.is_large
            bundle = Bundle.of(chains) if packing_pays else Unbundled()
            group = shapes_of(bundle.pack(chains), placement.group_size)
            program = ensemble.program(
                key,
                self._function(is_approach, is_fused, batching, bundle),
                Inputs(group, packed_plan, ring),
                donates=True,
                may_merge=placement.may_merge,
            )
            ensemble.programs[key] = program, bundle
        program, bundle = ensemble.programs[key]
        return BlockCall(program, bundle, chains, packed_plan)

    def _function(
        self, is_approach: bool, is_fused: bool, batching: Batching, bundle: Bundle | Unbundled
    ) -> Any:
        """What the program computes. It must not close over the data, which it would keep alive."""
        setup = self._ensemble.setup
        binder = self._ensemble.problem.binder
        columns = self._ensemble.problem.columns

        def advance(constants: Any, packed: PyTree, packed_plan: PyTree, ring: Ring) -> PyTree:
            plan = unpack_plan(packed_plan)
            chains = bundle.unpack(packed)
            kernels = binder.kernels(constants)
            if is_fused:
                is_mams = plan.control.approaching == 0
                halvings = setup.spec.traits.max_halvings
                both = hmc_or_mams(binder.density(constants), is_mams, halvings)
                kernels = kernels._replace(kernel=both)
            if is_approach:
                chains, ring = binder.recipe.warm_up.advance(
                    setup, Stage.PER_CHAIN, kernels, columns, plan, chains, ring, batching
                )
            else:
                chains, ring = sampling.advance(
                    setup, kernels, columns, plan, chains, ring, batching
                )
            return bundle.pack(chains), None, ring

        return advance


def pack_plan(plan: Plan, dtype: np.dtype) -> Plan:
    """The plan with its scalars in two arrays, since each argument of a program costs time."""
    block: Any = np.array(plan.block, np.int32)
    control: Any = np.array(plan.control, dtype)
    return plan._replace(block=block, control=control)


def unpack_plan(packed: Plan) -> Plan:
    """The inverse of `pack_plan`."""
    return packed._replace(block=Block(*packed.block), control=StepControl(*packed.control))
