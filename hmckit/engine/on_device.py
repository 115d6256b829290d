"""Loop over plan, advance and review inside one program."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from hmckit.base import Numeric, PyTree, State
from hmckit.control import repeat_while
from hmckit.engine import run as engine
from hmckit.engine.ring import Columns, Ring
from hmckit.engine.run import Kernels
from hmckit.engine.setup import Setup
from hmckit.engine.state import OPEN_ENDED, Run, Stage
from hmckit.trees import varying_like

Carry = tuple[Run, Ring]
# Given what it has kept so far, a ring, its first draw's number and how many rows are new:
Observer = Callable[[PyTree, Ring, Numeric, Numeric], tuple[PyTree, PyTree]]


@dataclass(frozen=True)
class DeviceLoop:
    """The chains are always vectorised."""

    setup: Setup
    kernels: Kernels
    columns: Columns

    def warm_up(self, run: Run, has_params: bool) -> tuple[Run, Ring | None]:
        """Run until sampling can begin.

        Each stage has a loop of its own, not a branch: under `vmap`, a branch runs for every fit at
        every turn, but a loop only while some fit is in its stage.
        """
        if self.setup.rules.adapts_itself:
            loop = engine.adapting_loop(self.setup, self.kernels, vectorised=True)
            run = run._replace(chains=loop.start(run.chains))
            run = self._advance(Stage.ADAPTING, run, None, OPEN_ENDED)[0]
            return run._replace(chains=loop.finish(run.chains)), None

        def turn(stage: Stage, carry: Carry) -> Carry:
            run, ring = carry
            if stage in (Stage.PER_CHAIN, Stage.POOLED):
                run, ring = self._advance(stage, run, ring, OPEN_ENDED)
            evaluate = partial(self._states_at, run.chains.keys)
            return engine.review(self.setup, stage, run, [ring], evaluate), ring

        def every_stage(carry: Carry) -> Carry:
            for stage in list(Stage)[: Stage.POOLED + (not has_params)]:
                carry = repeat_while(partial(_is_in, stage), partial(turn, stage), carry)
            return carry

        ring = self._ring(run, self.setup.ring_rows, motions=True)
        return repeat_while(lambda x: ~_is_in(Stage.SAMPLING, x), every_stage, (run, ring))

    def sample(
        self,
        run: Run,
        num_draws: int,
        capacity: int,
        together: bool,
        observe: Observer,
        kept: PyTree,
    ) -> tuple[Run, PyTree, PyTree]:
        """Draw in chunks of `capacity`. Returns what `observe` kept, and its rows by chain."""

        def chunk(carry: PyTree, first: Array) -> tuple[PyTree, PyTree]:
            run, kept = carry
            count = jnp.minimum(capacity, num_draws - first)
            ring = self._ring(run, capacity, motions=False)
            run, ring = self._advance(Stage.SAMPLING, run, ring, count, together)
            kept, rows = observe(kept, ring, first, count)
            return varying_like((run, kept), carry), rows

        def by_chain(chunks: Array) -> Array:
            shape = chunks.shape[1], len(chunks) * capacity, *chunks.shape[3:]
            return chunks.swapaxes(0, 1).reshape(shape)[:, :num_draws]

        firsts = jnp.arange(0, num_draws, capacity, dtype=np.int32)
        (run, kept), rows = lax.scan(chunk, varying_like((run, kept), run), firsts)
        return run, kept, jax.tree.map(by_chain, rows)

    def _advance(
        self, stage: Stage, run: Run, ring: PyTree, most_draws: Numeric, together: bool = True
    ) -> Carry:
        plan, chains = engine.plan(self.setup, stage, run, most_draws)
        fixed = self.setup, stage, self.kernels, self.columns
        chains, ring = engine.advance(
            *fixed, plan, chains, ring, vectorised=True, together=together
        )
        return engine.after_block(stage, run, chains, plan.block), ring

    def _ring(self, run: Run, capacity: int, motions: bool) -> Ring:
        return self.columns.ring(len(run.chains.keys), capacity, self.setup.width, motions).zeros()

    def _states_at(self, keys: Array, positions: Array) -> State:
        init = partial(engine.init_state, self.kernels.kernel, self.setup.layout)
        return jax.vmap(init)(keys, positions)


def _is_in(stage: Stage, carry: Carry) -> Numeric:
    return carry[0].status.stage == stage
