"""Random numbers for hot loops.

These are the Threefry-2x32 bits of `jax.random` (Salmon et al., 2011), written as plain
arithmetic. On a CPU, JAX's own form is a loop that XLA cannot fuse with its neighbours,
which makes a step several times slower to run and to compile.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from hmckit.base import Numeric
from hmckit.trees import namespace

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio


def as_key(key: Numeric) -> Array:
    """A JAX key, typed or raw, for a key or an integer seed."""
    if isinstance(key, int | np.integer) and not isinstance(key, bool):
        return jax.random.key(int(key))
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype is not None and jnp.issubdtype(dtype, jnp.integer) and shape == ():
        return jax.random.key(key)
    if dtype == np.uint32 and shape in ((2,), (4,)):  # raw keys of Threefry, and of `rbg`
        return jax.random.wrap_key_data(key, impl=_generator(shape))
    raise TypeError(f"key must be an int or one JAX key, such as jax.random.key(0), not {key!r}.")


def _generator(shape: tuple[int, ...]) -> str | None:
    """The generator of a raw key: the default one, if its keys have that shape."""
    if jax.eval_shape(lambda: jax.random.PRNGKey(0)).shape == shape:
        return None
    return "threefry2x32" if shape == (2,) else "rbg"


def threefry(key: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Encrypt pairs of 32-bit counters under a key of two words."""
    # `lax` traces these hundred operations several times faster than the operators do.
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left = lax.add(left, schedule[0])
    right = lax.add(right, schedule[1])
    for i in range(20):
        rotation = _ROTATIONS[i % 8]
        left = lax.add(left, right)
        high = lax.shift_left(right, np.uint32(rotation))
        low = lax.shift_right_logical(right, np.uint32(32 - rotation))
        right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        if i % 4 == 3:
            injection = i // 4 + 1
            left = lax.add(left, schedule[injection % 3])
            right = lax.add(right, lax.add(schedule[(injection + 1) % 3], np.uint32(injection)))
    return left, right


def key_words(key: Array) -> Array:
    """The two 32-bit words of a key or seed. Longer keys are folded."""
    words = jax.random.key_data(as_key(key))
    return words if words.shape == (2,) else words[:2] + _GOLDEN * words[-2:]


def host_words(key: Numeric) -> np.ndarray:
    """The words of a key or seed, in NumPy. A seed gives those of `jax.random.key(seed)`."""
    if type(key) is int and 0 <= key < 2**31:  # this spares a compilation
        return np.array([0, key], np.uint32)
    return np.asarray(key_words(key))


def nth_key(key: Array, n: Numeric) -> Array:
    """The key of step n. Threefry gives independent streams for consecutive keys."""
    words = key_words(key) + np.array([0, 1], np.uint32) * jnp.asarray(n).astype(np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _bits(key: Array, size: int, stream: Numeric) -> tuple[Array, Array]:
    # The top bit keeps these counters apart from those of `jax.random` on the same key.
    stream = jnp.full(size, stream, np.uint32) | np.uint32(2**31)
    return threefry(key_words(key), stream, lax.iota(np.uint32, size))


def _computed_once(values: Array, bits: Array) -> Array:
    """Stop XLA from copying the generator into each use, which is slow to compile and to run.

    Older XLA drops the barrier, but never copies a division by a value that it cannot fold.
    """
    one = jnp.where(bits == ~bits, 2, 1).astype(values.dtype)
    return lax.optimization_barrier(lax.div(values, one))


@partial(jax.jit, static_argnums=(1, 2))
def uniforms(key: Array, size: int, dtype: DTypeLike, stream: Numeric = 0) -> Array:
    """Uniform numbers strictly inside (0, 1). Different streams of one key are independent."""
    high, low = _bits(key, size, stream)
    if dtype == np.float64:
        count = high.astype(dtype) + ((low >> 12).astype(dtype) + 0.5) * 2.0**-20
        total = 2.0**32
    else:
        count = (high >> 9).astype(np.float32) + 0.5
        total = 2.0**23
    return _computed_once(count / total, high).astype(dtype)


def normals_and_uniforms(
    key: Array, num_normals: int, num_uniforms: int, dtype: DTypeLike, stream: Numeric = 0
) -> tuple[Array, Array]:
    """All the noise of a transition, from one pass of the generator."""
    values = uniforms(key, num_normals + num_uniforms, dtype, stream)
    normals = math.sqrt(2) * lax.erf_inv(2 * values[:num_normals] - 1)
    return _computed_once(normals, normals > 0), values[num_normals:]


def coarse_normals(key: Array, size: int, dtype: DTypeLike) -> Array:
    """Values −a, 0 and a, at a byte each, whose first five moments are a normal's to within 1%.

    Random signs would be cheaper still, but they visibly thin the tails of MCLMC's draws.
    """
    words = jnp.concatenate(_bits(key, -(-size // 8), 0))
    words = _computed_once(words, words)
    byte = (words[None, :] >> np.arange(0, 32, 8, dtype=np.uint32)[:, None]) & 255
    values = (byte < 43).astype(dtype) - (byte >= 256 - 43).astype(dtype)
    return math.sqrt(256 / 86) * values.reshape(-1)[:size]


def jitter_factor(num_draws: Numeric, spread: float, dtype: DTypeLike) -> Numeric:
    """The golden-ratio sequence on (1 − spread, 1 + spread), starting at 1.

    It depends on the draw's number alone, so vectorised chains take equally many steps.
    """
    turns = namespace(num_draws).multiply(num_draws.astype(np.uint32), _GOLDEN)
    return 1 + spread * 2.0**-31 * turns.astype(np.int32).astype(dtype)
