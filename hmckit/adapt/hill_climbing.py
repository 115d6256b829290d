"""Climb a log density from many starts at once, on NumPy or JAX arrays.

There is one loop, `climb`. At each step a *rule* proposes a point for every climber, the density is
evaluated there, and each climber keeps the highest point that it has seen. Every array has a
first axis of climbers.

| Rule | For |
|---|---|
| `QuasiNewton` | Reaching the nearest peak, precisely and in few steps |
| `Steepest` | Roaming uphill by long steps, which may land in a narrow mode on the way |
| `Rprop` | Slopes so steep that only the gradient's signs can be trusted |
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

from hmckit.base import Numeric
from hmckit.control import choose, repeat_while
from hmckit.trees import namespace

_RPROP_GROWTH = 1.2  # of a step whose gradient kept its sign, as Riedmiller and Braun chose it
_RPROP_SHRINKAGE = 0.5  # of any other step, as they chose it
_STEEPEST_GROWTH = 2  # of a step that rose, so that a few steps cross any distance
_STEEPEST_SHRINKAGE = 0.3  # of a step that fell; unlike a half, it does not repeat earlier lengths
_TINY = 1e-300  # added to a norm, so that a gradient of zeros gives no step
_MEMORY = 8  # pairs that L-BFGS remembers, which is within the usual range of 3 to 20
_RADIUS_GROWTH = 3  # a step that rose allows the next to be this many times as long
_RADIUS_SHRINKAGE = 4  # a step that fell makes the next this many times shorter
_LEAST_GAIN = 1e-4  # in log density; a climber that expects less is within 0.01 sd of its peak


class Points(NamedTuple):
    """Flat positions, with the log density and its gradient at each."""

    position: Numeric
    logdensity: Numeric
    gradient: Numeric

    @property
    def is_finite(self) -> Numeric:
        xp = namespace(self)
        return xp.isfinite(self.logdensity) & xp.isfinite(self.gradient).all(axis=1)


class ClimbingRule(Protocol):
    """A pytree that says where each climber goes next. It is also the rule's whole memory."""

    @property
    def running(self) -> Numeric:
        """Which climbers have not yet stopped."""

    def propose(self, best: Points) -> tuple[Numeric, Any]:
        """The positions to try, and whatever `learn` needs to know about that move."""

    def learn(self, move: Any, best: Points, trial: Points, rose: Numeric) -> Self:
        """The rule after a trial. `rose` says where the trial is about to replace `best`."""


class Climb(NamedTuple):
    """Each climber's highest point, the rule's memory, and how often the density was evaluated."""

    best: Points
    rule: Any
    num_steps: Numeric


def climb(
    evaluate: Callable[[Numeric], Points], first: Points, rule: ClimbingRule, max_steps: int
) -> Climb:
    """Follow the rule from `first`, until every climber has stopped or `max_steps` are taken."""
    xp = namespace(first, rule)

    def goes_on(old: Climb) -> Numeric:
        return old.rule.running.any() & (old.num_steps < max_steps)

    def step(old: Climb) -> Climb:
        position, move = old.rule.propose(old.best)
        trial = evaluate(position)
        rose = old.rule.running & trial.is_finite & (trial.logdensity > old.best.logdensity)
        return Climb(
            best=choose(rose, trial, old.best),
            rule=old.rule.learn(move, old.best, trial, rose),
            num_steps=old.num_steps + 1,
        )

    return repeat_while(goes_on, step, Climb(first, rule, xp.int32(0)))


class Rprop(NamedTuple):
    """Move each coordinate by a step of its own, in the direction of its gradient's sign.

    The step grows while the sign holds, and shrinks when it changes (Riedmiller and Braun, 1993).

    Attributes:
        position: The last point with finite values, which need not be the highest.
        signs: Those of the gradient there.
        sizes: Each coordinate's step.
        running: Which climbers are to move. It never changes.
    """

    position: Numeric
    signs: Numeric
    sizes: Numeric
    running: Numeric

    def propose(self, best: Points) -> tuple[Numeric, None]:
        position = self.position + self.sizes * self.signs
        return position.astype(best.position.dtype), None

    def learn(self, move: None, best: Points, trial: Points, rose: Numeric) -> "Rprop":
        xp = namespace(self, trial)
        is_finite = trial.is_finite
        signs = xp.sign(trial.gradient)
        kept_sign = is_finite[:, None] & (signs == self.signs)
        return self._replace(
            position=choose(is_finite, trial.position, self.position),
            signs=choose(is_finite, signs, self.signs),
            sizes=self.sizes * xp.where(kept_sign, _RPROP_GROWTH, _RPROP_SHRINKAGE),
        )


class Steepest(NamedTuple):
    """Go straight uphill, by a step that grows until it overshoots. No climber ever stops.

    Attributes:
        factor: A square root of a covariance, shared by all. Steps are taken in its coordinates.
        lengths: Each climber's next step, in those coordinates.
    """

    factor: Numeric
    lengths: Numeric

    @property
    def running(self) -> Numeric:
        return namespace(self).ones(len(self.lengths), bool)

    def propose(self, best: Points) -> tuple[Numeric, None]:
        xp = namespace(self, best)
        force = best.gradient @ self.factor
        direction = force / (xp.linalg.norm(force, axis=1, keepdims=True) + _TINY)
        return best.position + self.lengths[:, None] * (direction @ self.factor.T), None

    def learn(self, move: None, best: Points, trial: Points, rose: Numeric) -> "Steepest":
        change = namespace(self, rose).where(rose, _STEEPEST_GROWTH, _STEEPEST_SHRINKAGE)
        return self._replace(lengths=self.lengths * change)


class _Move(NamedTuple):
    """A step of `QuasiNewton`, and the length that it was given."""

    step: Numeric
    length: Numeric


class QuasiNewton(NamedTuple):
    """L-BFGS (Nocedal, 1980) within a trust radius, which keeps a climber in its own basin.

    Steps and gradients are measured in `units`. A *variance* is the inverse of the density's
    curvature along a step, which for a normal is its variance in that direction.

    Attributes:
        units: A length for each coordinate.
        steps: The last few steps that rose, the latest first. Places not yet filled are zero.
        changes: The fall in the gradient over each of those steps.
        variance: Along the latest of them.
        least_variance: The least along any of them, and at most the first radius.
        radius: The longest step that may be taken next.
        is_concave: Whether the density curved downward along the last step that rose.
        running: Which climbers still expect to gain.
    """

    units: Numeric
    steps: Numeric
    changes: Numeric
    variance: Numeric
    least_variance: Numeric
    radius: Numeric
    is_concave: Numeric
    running: Numeric

    @classmethod
    def start(cls, starts: Numeric, units: Numeric, radius: float) -> tuple[Points, "QuasiNewton"]:
        """What `climb` begins with. Its first step stays at the starts, and evaluates them."""
        xp = namespace(starts, units)
        count, dimension = starts.shape
        ones = xp.ones(count, starts.dtype)
        memory = xp.zeros((count, _MEMORY, dimension), starts.dtype)
        rule = cls(
            units=xp.broadcast_to(units, starts.shape),
            steps=memory,
            changes=memory,
            variance=ones,
            least_variance=radius * ones,
            radius=radius * ones,
            is_concave=xp.zeros(count, bool),
            running=xp.ones(count, bool),
        )
        return Points(starts, -xp.inf * ones, xp.zeros_like(starts)), rule

    def propose(self, best: Points) -> tuple[Numeric, _Move]:
        xp = namespace(self, best)
        direction = self._newton_direction(self.units * best.gradient)
        newton_length = xp.linalg.norm(direction, axis=1)
        # Where the density is not concave, Newton's length means nothing, so the radius is used.
        length = xp.where(self.is_concave, xp.minimum(newton_length, self.radius), self.radius)
        step = direction * (length / newton_length)[:, None]
        step = choose(newton_length > 0, step, xp.zeros_like(step))
        return best.position + self.units * step, _Move(step, length)

    def learn(self, move: _Move, best: Points, trial: Points, rose: Numeric) -> "QuasiNewton":
        xp = namespace(self, trial)
        gradient = self.units * best.gradient
        change = gradient - self.units * trial.gradient
        variance = _dot(move.step, change) / _dot(change, change)
        risen = self._replace(
            radius=xp.maximum(self.radius, _RADIUS_GROWTH * move.length), is_concave=variance > 0
        )
        # Only a pair with downward curvature keeps the Newton direction uphill.
        remembered = risen._replace(
            steps=xp.concatenate([move.step[:, None], self.steps[:, :-1]], axis=1),
            changes=xp.concatenate([change[:, None], self.changes[:, :-1]], axis=1),
            variance=variance,
            least_variance=xp.minimum(variance, self.least_variance),
        )
        risen = choose(risen.is_concave, remembered, risen)
        fallen = self._replace(radius=move.length / _RADIUS_SHRINKAGE)
        new = choose(rose, risen, fallen)

        had_begun = best.logdensity > -xp.inf
        expects_gain = _dot(move.step, gradient) > _LEAST_GAIN
        is_on_slope = rose & ~self.is_concave
        running = xp.where(had_begun, expects_gain | is_on_slope, rose)
        return choose(self.running, new._replace(running=running), self)

    def _newton_direction(self, gradient: Numeric) -> Numeric:
        """The two-loop recursion. The pairs that are still zero change nothing."""
        xp = namespace(self, gradient)
        curvatures = _dot(self.steps, self.changes)
        weights = xp.where(curvatures > 0, 1 / curvatures, 0)
        places = xp.arange(_MEMORY)[None]

        def backward(old: _Recursion) -> _Recursion:
            i = old.pair
            alpha = weights[:, i] * _dot(self.steps[:, i], old.vector)
            vector = old.vector - alpha[:, None] * self.changes[:, i]
            return _Recursion(i + 1, vector, xp.where(places == i, alpha[:, None], old.alphas))

        def forward(old: _Recursion) -> _Recursion:
            i = old.pair - 1
            beta = weights[:, i] * _dot(self.changes[:, i], old.vector)
            vector = old.vector + (old.alphas[:, i] - beta)[:, None] * self.steps[:, i]
            return _Recursion(i, vector, old.alphas)

        first = _Recursion(xp.int32(0), gradient, xp.zeros_like(weights))
        middle = repeat_while(lambda old: old.pair < _MEMORY, backward, first)
        middle = middle._replace(vector=self.variance[:, None] * middle.vector)
        return repeat_while(lambda old: old.pair > 0, forward, middle).vector


class _Recursion(NamedTuple):
    """Where the two-loop recursion is. α and β are Nocedal's names for its coefficients."""

    pair: Numeric
    vector: Numeric
    alphas: Numeric


def _dot(a: Numeric, b: Numeric) -> Numeric:
    return (a * b).sum(axis=-1)
