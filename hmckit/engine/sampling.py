"""The stage after warm-up, in which the chains draw under fixed params."""

from hmckit.base import Numeric, PyTree
from hmckit.engine import summary
from hmckit.engine.draw_loop import DrawLoop
from hmckit.engine.interface import Batching, Kernels
from hmckit.engine.plan import Block, Plan, after
from hmckit.engine.ring import Columns, Ring
from hmckit.engine.setup import Setup
from hmckit.engine.state import Chains, Run, for_each
from hmckit.engine.status import Stage, first_status
from hmckit.parts import is_standard, metric_of, parts_of, with_metric
from hmckit.trees import namespace


def start(chains: Chains, is_shared: bool, first_step: Numeric, steps_per_draw: Numeric) -> Run:
    """The run at its first draw. `chains.params` are shared, or have a leading axis of chains."""
    params = chains.params
    metric = None
    if is_shared and _has_one_metric(params):  # a metric may be too large to copy for each chain
        metric = metric_of(params)
        params = with_metric(params, None)
    if is_shared:
        params = for_each(params, len(chains.keys))
    status = first_status(
        namespace(first_step, steps_per_draw),
        chains.states.position.dtype,
        stage=Stage.SAMPLING,
        num_steps=first_step,
        steps_per_draw=steps_per_draw,
    )
    return Run(chains._replace(params=params), approach=None, status=status, metric=metric)


def plan(run: Run, num_draws: Numeric) -> Plan:
    """The block that makes the next `num_draws` draws."""
    status = run.status
    num_steps = num_draws * status.steps_per_draw
    block = Block(status.num_steps, status.num_draws, num_steps, status.steps_per_draw)
    return Plan(block, metric=run.metric)


def advance(
    setup: Setup,
    kernels: Kernels,
    columns: Columns,
    plan: Plan,
    chains: Chains,
    ring: Ring,
    batching: Batching,
) -> tuple[Chains, Ring]:
    """Take a group of chains through a block with the sampler's own kernel."""

    def run_loop(plan: Plan, chains: Chains, ring: Ring) -> tuple[Chains, Ring]:
        loop = DrawLoop(kernels.kernel, setup.spec, setup.layout, columns, plan)
        return loop.run(chains, ring, batching)

    return summary.advance_warm_up(setup, run_loop, plan, chains, ring, batching.vectorised)


def take_in(run: Run, chains: Chains, block: Block) -> Run:
    """The run after a block, from the chains as they left it."""
    return run._replace(chains=chains._replace(metric=None), status=after(run.status, block))


def _has_one_metric(params: PyTree) -> bool:
    if not is_standard(params):
        return False
    return all(part.metric is metric_of(params) for part in parts_of(params))
