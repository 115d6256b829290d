"""Take chains to the typical set of a field, and learn its `GridLayer` on the way.

Each *round* refits a layer at one chain's position, and then moves chains under it. A layer holds
only near the scalars that it was fitted at. So at first each chain travels alone, with a layer of
its own, and chains that start in separate modes stay apart for the checks to see. Once they have
arrived, all share the layer of the most central one, and take turns to improve it.

This is array code for NumPy or JAX.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.control import as_numpy_would, choose, conform, repeat, repeat_while
from hmckit.dynamics.maps import bases
from hmckit.dynamics.maps.grid_layer import GridLayer, Rescaling
from hmckit.dynamics.metrics import matmul
from hmckit.grids import coarse
from hmckit.grids.places import anchored
from hmckit.grids.plan import GridPlan
from hmckit.grids.refit import Density, Refitted, refit
from hmckit.grids.walk import Walker
from hmckit.trees import namespace, varying_like

_FIRST_SD = 0.1  # of every coordinate, before anything is known
_MOST_ROUNDS_ALONE = 30
# A chain has arrived after so many *quiet* rounds.
_QUIET_ROUNDS = 2
# In a quiet round, the log density changes by at most so many of its sds,
_QUIET_CLIMB = 10
# no scalar goes on in the same direction by more than so many of its own,
_QUIET_MOVE = 5
# and no scalar's sd grows by more than this factor.
_QUIET_WIDENING = 3
_SHARED_ROUNDS = 8  # the mean of these has about a seventh of the noise variance of one refit
# A chain whose scalars lie more than so many sds from the centre is of no use to the shared layer.
_ASTRAY = 8
_SEEDS_PER_ROUND = 64  # more than the patterns that one refit uses


class Calls(NamedTuple):
    """What learning needs of the model. All of these keep to NumPy, or all to JAX.

    Attributes:
        density: From a flat position to the log density and its gradient.
        walk: `walk.walk_under`, for that log density.
        over_chains: Applies a function of one chain to each, as `over_chains(function, chains)`.
        gather: Joins the chains of every shard, if there are further ones.
    """

    density: Density
    walk: Callable[[GridLayer, Walker], Walker]
    over_chains: Callable[[Callable[[PyTree], PyTree], PyTree], PyTree]
    gather: Callable[[PyTree], PyTree] = lambda tree: tree


class Learned(NamedTuple):
    """The shared layer, and for each chain its walker and whether it has arrived."""

    layer: GridLayer
    walkers: Walker
    has_arrived: Numeric


@as_numpy_would()
def arrive(
    calls: Calls, plan: GridPlan, pieces: bases.Pieces, words: Numeric, positions: Numeric
) -> Learned:
    """Let each chain travel alone, from the words of its key and a flat position."""
    alone = calls.over_chains(partial(_begin, plan, pieces), (words, positions))
    alone = repeat(2, partial(_travel_all, calls), alone)
    return Learned(_central_layer(calls, alone), alone.walker, alone.num_quiet >= _QUIET_ROUNDS)


@as_numpy_would()
def improve(calls: Calls, plan: GridPlan, arrived: Learned) -> Learned:
    """Let the chains take turns to refit their shared layer, and then finish it."""
    layer, walkers, has_arrived = arrived
    xp = namespace(walkers)
    carry = varying_like((layer, walkers), walkers)
    layer, walkers = repeat(_SHARED_ROUNDS, partial(_shared_round, calls), carry)

    everyone = calls.gather(walkers)
    is_at_hand = _is_at_hand(layer, everyone)
    in_turn = _turn(is_at_hand, xp.arange(coarse.NUM_DRAWS)[:, None])
    layer, spent = coarse.with_coarse_block(
        calls.density, layer, everyone.position[in_turn], plan.num_coarse
    )
    walkers = _charged(walkers, spent, len(is_at_hand))
    return Learned(anchored(layer), walkers, has_arrived)


class _Alone(NamedTuple):
    """A chain, its own layer, the last move of its scalars, and its count of quiet rounds."""

    walker: Walker
    layer: GridLayer
    move: Numeric
    num_quiet: Numeric


def _begin(plan: GridPlan, pieces: bases.Pieces, start: tuple[Numeric, Numeric]) -> _Alone:
    words, position = start
    layer = _first_layer(plan, pieces, position)
    none = namespace(position).zeros((), np.int32)
    return _Alone(Walker.at(words, position), layer, 0 * position[layer.scalars], none)


def _travel_all(calls: Calls, number: Numeric, chains: _Alone) -> _Alone:
    """In pass 0, each chain travels until it seems to have arrived.

    One that only creeps can seem so too. So in pass 1, any chain that lies far from the others goes
    on until it meets them. If it is in another mode, it runs out of rounds and stays there.
    """
    xp = namespace(chains)
    central = _central_layer(calls, chains)
    reach = _reach(_distances(central, calls.gather(chains.walker.position[:, central.scalars])))
    reach = xp.where(number == 0, np.inf, reach)

    def is_astray(walker: Walker) -> Numeric:
        return _distances(central, walker.position[central.scalars]) > reach

    return calls.over_chains(partial(_travel, calls, is_astray), chains)


def _travel(calls: Calls, is_astray: Callable[[Walker], Numeric], chain: _Alone) -> _Alone:
    """Take one chain through rounds of its own."""
    xp = namespace(chain)
    scalars = chain.layer.scalars
    logdensity_sd = math.sqrt(chain.walker.position.size / 2)

    def one_round(old: _Alone) -> _Alone:
        walker = old.walker
        centre = walker.position[scalars]
        new = _refitted(calls, old.layer, walker, centre, rate=1.0)
        spent = walker.num_gradients + new.num_gradients
        refitted = walker._replace(position=new.position, num_gradients=spent)
        end = calls.walk(new.layer, conform(refitted, walker))

        log_sds = new.layer.log_sd[scalars]
        move = end.position[scalars] - centre
        # A layer that rests on one draw can make a scalar swing widely about where it belongs.
        is_travelling = (abs(move) > _QUIET_MOVE * xp.exp(log_sds)) & (move * old.move >= 0)
        is_quiet = (
            new.is_near
            & (abs(end.climb) < _QUIET_CLIMB * logdensity_sd)
            & ~is_travelling.any()
            & (log_sds - old.layer.log_sd[scalars] < math.log(_QUIET_WIDENING)).all()
        )
        num_quiet = old.num_quiet + is_quiet
        return conform(_Alone(end, new.layer, move, num_quiet), old)

    def goes_on(now: _Alone) -> Numeric:
        is_on_its_way = (now.num_quiet < _QUIET_ROUNDS) | is_astray(now.walker)
        is_finite = ~xp.isnan(now.walker.climb)  # a bad start must not hold up a `vmap` of fits
        return is_finite & is_on_its_way & (now.walker.num_rounds < _MOST_ROUNDS_ALONE)

    return repeat_while(goes_on, one_round, chain)


def _central_layer(calls: Calls, chains: _Alone) -> GridLayer:
    """That of the most central chain of all shards."""
    chosen = _most_central(calls.gather(_most_central(chains)))
    return jax.tree.map(lambda x: x[0], chosen.layer)


def _most_central(chains: _Alone) -> _Alone:
    """Of the chains that have arrived, the one with central scalars, as a batch of one."""
    xp = namespace(chains)
    has_arrived = chains.num_quiet >= _QUIET_ROUNDS
    scalars = chains.layer.scalars[0]
    centres = chains.layer.mean[:, scalars]
    sds = xp.exp(xp.median(chains.layer.log_sd[:, scalars], axis=0))
    distance = (abs(centres - xp.median(centres, axis=0)) / sds).sum(axis=1)
    best = xp.where(has_arrived | ~has_arrived.any(), distance, np.inf).argmin()
    return jax.tree.map(lambda x: x[best][None], chains)


def _shared_round(
    calls: Calls, number: Numeric, carry: tuple[GridLayer, Walker]
) -> tuple[GridLayer, Walker]:
    """Refit at the chain whose turn it is, and move all chains."""
    layer, walkers = carry
    xp = namespace(layer)
    # A running mean that weighs each round by its number, so that the first layer is forgotten.
    rate = xp.asarray(2 / (number + 3), layer.mean.dtype)
    everyone = calls.gather(walkers)
    is_at_hand = _is_at_hand(layer, everyone)
    offsets = everyone.position[:, layer.scalars] - layer.mean[layer.scalars]
    # A chain lingers where its steps are short, so each counts by the time that it covers.
    weights = xp.where(is_at_hand, everyone.step_size, 0)
    centre = layer.mean[layer.scalars] + rate * matmul(weights / weights.sum(), offsets)
    walker = jax.tree.map(lambda x: x[_turn(is_at_hand, number)], everyone)
    new = _refitted(calls, layer, walker, centre.astype(rate.dtype), rate)
    layer = choose(new.is_near, new.layer, layer)
    walkers = _charged(walkers, new.num_gradients, len(is_at_hand))
    return layer, calls.over_chains(partial(calls.walk, layer), walkers)


def _distances(layer: GridLayer, scalars: Numeric) -> Numeric:
    """How many sds the furthest of the scalars lies from the layer's centre."""
    offsets = scalars - layer.mean[layer.scalars]
    whitened = offsets * namespace(layer).exp(-layer.log_sd[layer.scalars])
    return abs(whitened).max(axis=-1, initial=0)


def _reach(distances: Numeric) -> Numeric:
    """The distance beyond which a chain is astray.

    The layer's own sds may still be too small, so the nearer half of the chains are always within.
    """
    xp = namespace(distances)
    return _ASTRAY * xp.maximum(xp.sort(distances)[(len(distances) - 1) // 2], 1)


def _is_at_hand(layer: GridLayer, walkers: Walker) -> Numeric:
    distances = _distances(layer, walkers.position[:, layer.scalars])
    return ~(distances > _reach(distances))


def _turn(takes_part: Numeric, number: Numeric) -> Numeric:
    """The chain whose turn has this number."""
    return (namespace(takes_part).cumsum(takes_part) > number % takes_part.sum()).argmax(axis=-1)


def _charged(walkers: Walker, num_gradients: Numeric, num_chains: int) -> Walker:
    """With each chain's share of the gradients that a fit has spent."""
    share = (num_gradients + num_chains - 1) // num_chains
    return conform(walkers._replace(num_gradients=walkers.num_gradients + share), walkers)


def _refitted(
    calls: Calls, layer: GridLayer, walker: Walker, centre: Numeric, rate: Numeric
) -> Refitted:
    """A refit at one chain, which leaves the layer as it was if the new one is not finite."""
    seed = walker.words[1] + _SEEDS_PER_ROUND * walker.num_rounds.astype(np.uint32)
    new = refit(seed, calls.density, layer, walker.position, centre, rate)
    return new._replace(layer=choose(_is_finite(new.layer), conform(new.layer, layer), layer))


def _first_layer(plan: GridPlan, pieces: bases.Pieces, position: Numeric) -> GridLayer:
    xp = namespace(position)
    dtype = position.dtype
    j = len(plan.scalars)
    d = plan.dimension
    return GridLayer(
        pieces=pieces,
        scalars=xp.asarray(plan.scalars, np.int32),
        mixing=Rescaling(xp.eye(j, dtype=dtype), xp.zeros(j, dtype)),
        stiff=Rescaling(xp.zeros((plan.num_stiff, d), dtype), xp.zeros(plan.num_stiff, dtype)),
        coarse_modes=xp.zeros(0, np.int32),
        coarse=Rescaling(xp.zeros((0, 0), dtype), xp.zeros(0, dtype)),
        mean=bases.to_modes(pieces, position),
        log_sd=xp.full(d, math.log(_FIRST_SD), dtype),
        log_sd_changes=xp.zeros((2 * j, d), dtype),
        offset=xp.zeros(d, dtype),
        shifts=xp.zeros((2 * j, d), dtype),
    )


def _is_finite(layer: GridLayer) -> Numeric:
    xp = namespace(layer)
    return xp.stack([xp.isfinite(x).all() for x in jax.tree.leaves(layer)]).all()
