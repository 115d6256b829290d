"""Give the search for funnels what it needs from the devices: some recent draws, and gradients."""

from functools import partial

import jax
import numpy as np

from hmckit.adapt.funnels.scales import SURPRISING, surprise
from hmckit.adapt.funnels.search import find_map
from hmckit.base import Numeric, PyTree
from hmckit.driver.devices.ensemble import Ensemble
from hmckit.driver.devices.placement import fetch
from hmckit.driver.devices.programs import Inputs
from hmckit.driver.model.density import flat_value_and_gradient
from hmckit.driver.model.problem import Binder
from hmckit.dynamics import maps
from hmckit.engine.ring import Ring
from hmckit.fences import is_callback_error
from hmckit.trees import Layout, namespace

_MOST_DRAWS = 256  # enough to know a scale's spread within a tenth
_STALE = 4  # the first quarter of a stage's draws is left out
# The program that starts a few chains can probe a few points too, with nothing more to compile.
_FEW_CHAINS = 4
_FEW_POINTS = 16


class Prober:
    """One look for funnels. It counts its gradients."""

    def __init__(self, ensemble: Ensemble):
        self.ensemble = ensemble
        self.num_gradients = 0
        self.num_fillers = 0  # of those gradients, the ones that only filled up a batch

    def look(self, rings: list[Ring], num_draws: int, current: maps.Map) -> maps.Map:
        """Look for funnels around the latest of a stage's draws."""
        draws = self._draws_worth_probing(rings, num_draws)
        return find_map(self.evaluate, draws[0], draws[1], current) if draws else ()

    def _draws_worth_probing(self, rings: list[Ring], num_draws: int) -> list[np.ndarray]:
        """Some positions and their gradients. A Gaussian's never leave an accelerator."""
        ensemble = self.ensemble
        count = self.ensemble.placement.num_chains
        rows = min(num_draws - num_draws // _STALE, rings[0].capacity)
        size = min(count * rows, _MOST_DRAWS)
        place = np.arange(_MOST_DRAWS) % size
        ages = place // count * rows // -(-size // count)
        where = np.array([place % count, (num_draws - 1 - ages) % rings[0].capacity], np.int32)
        if ensemble.placement.in_numpy:
            draws = _draws_at(fetch(rings), where)
        else:
            inputs = Inputs(None, where, rings)
            binder = ensemble.problem.binder
            greatest_surprise = partial(_greatest_surprise, ensemble.space.layout, binder)
            program = ensemble.program("surprise", greatest_surprise, inputs, by_shard=False)
            greatest, draws = program(None, (where, ensemble.constants), rings).shared
            self.num_gradients += 1
            if not fetch(greatest) > SURPRISING:
                return []
        return [x[:size].astype(float) for x in fetch(draws)]

    def evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Log densities and gradients, in double precision."""
        is_few = self.ensemble.placement.num_chains <= _FEW_CHAINS and len(points) <= _FEW_POINTS
        values, gradients = self._evaluate(points, as_starts=is_few)
        return values.astype(float), gradients.astype(float)

    def evaluate_without_compiling(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same in the run's own precision, and if it can with a program that the run has."""
        return self._evaluate(points, as_starts=True)

    def _evaluate(self, points: np.ndarray, as_starts: bool) -> tuple[np.ndarray, np.ndarray]:
        """The values are NaN if a solver in the density gives up."""
        ensemble = self.ensemble
        count = len(points)
        evaluate = ensemble.evaluate
        if as_starts and ensemble.placement.in_numpy:
            # Fill up whole ensembles, so that the count does not depend on the number of cores.
            fillers = np.zeros(-count % ensemble.placement.num_chains, int)
            points = np.vstack([points, points[fillers]])
            evaluate = ensemble.evaluate_as_starts
        self.num_gradients += len(points)
        self.num_fillers += len(points) - count
        try:
            values, gradients = evaluate(points)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # Either sign is enough, so that a new wording of JAX's error cannot stop a run.
            if not (is_callback_error(error) or ensemble.problem.density.calls_host):
                raise
            values = np.full(len(points), np.nan, ensemble.space.dtype)
            gradients = np.full(points.shape, np.nan, ensemble.space.dtype)
        return values[:count], gradients[:count]


def _greatest_surprise(
    layout: Layout, binder: Binder, constants: PyTree, _: None, where: jax.Array, rings: list[Ring]
) -> PyTree:
    positions, gradients = draws = _draws_at(rings, where)
    middle = flat_value_and_gradient(binder.density(constants), layout, positions.mean(axis=0))[1]
    with jax.numpy_rank_promotion("allow"):
        return None, (surprise(middle, positions, gradients).max(), draws), None


def _draws_at(rings: list[Ring], where: Numeric) -> tuple[Numeric, Numeric]:
    """The positions and gradients at these chains and rows."""
    xp = namespace(rings)
    chain, row = where
    group, member = divmod(chain, len(rings[0].positions))
    d = rings[0].positions.shape[2]
    pick = np.arange(len(chain))
    rows = [(ring.positions[member, row], ring.motions[member, row, :d]) for ring in rings]
    positions, gradients = (xp.stack(parts)[group, pick] for parts in zip(*rows, strict=True))
    return positions, gradients
