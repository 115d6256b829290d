"""ESS, R-hat and MCSE for pytrees of draws.

Arrays are measured in NumPy, so nothing compiles. Tracers take the same formulas through JAX.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hmckit.base import Numeric, PyTree
from hmckit.diagnostics.blocks import as_draws, map_blocks
from hmckit.diagnostics.draw_block import DrawBlock
from hmckit.trees import leaf_name
from hmckit.validate import require_choice, require_count


def ess(draws: PyTree, method: str = "bulk") -> PyTree:
    """Estimate the effective sample size (ESS) of each coordinate.

    The ESS is the number of independent draws that would be as informative: N/(1 + 2·Σρₜ), for N
    draws whose autocorrelation at lag t is ρₜ. Antithetic chains can be worth more than their N
    draws. The estimate is then noisy, and is capped at N·log₁₀N.

    Args:
        draws: An array shaped (chain, draw, ...), or a pytree of them.
        method: "bulk" for the centre of the distribution, from ranks; "tail" for the worse of
            the 5% and 95% quantiles; "mean" for the mean.

    Returns:
        The same pytree without the first two axes. It holds NaN where a coordinate is constant
        or has a draw that is not finite, and with fewer than 8 draws a chain.

    Raises:
        TypeError: If the draws are not real numbers.
        ValueError: If `method` is unknown, or a leaf lacks the axes of chains and draws.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = {"a": np.random.default_rng(0).normal(size=(4, 1000, 2))}
        >>> hmckit.diagnostics.ess(draws)["a"] > 3000
        array([ True,  True])

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), on rank normalisation.
    """
    methods = {"bulk": DrawBlock.ess_bulk, "tail": DrawBlock.ess_tail, "mean": DrawBlock.ess_mean}
    require_choice("method", method, methods)
    return _map_coordinates(methods[method], draws)


def rhat(draws: PyTree) -> PyTree:
    """Rank-normalised split R-hat (Vehtari et al., 2021). Above 1.01, the chains disagree.

    It is the larger of the values for the draws and for their distances from the median, so it
    sees differences of location and of scale. A single chain's halves are compared.

    In essence R-hat is √(V/W), where V is the variance of all the draws and W is the mean variance
    within half a chain.

    Args:
        draws: An array shaped (chain, draw, ...), or a pytree of them.

    Returns:
        The same pytree without the first two axes. It is NaN where `ess` is, and infinite where
        chains stand still at different values.

    Raises:
        TypeError: If the draws are not real numbers.
        ValueError: If a leaf lacks the axes of chains and draws.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))  # independent draws
        >>> print(hmckit.diagnostics.rhat(draws) < 1.01)
        True
        >>> draws[0] += 1  # one chain is now somewhere else
        >>> print(hmckit.diagnostics.rhat(draws) < 1.01)
        False

    References:
        Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), on rank normalisation.
    """
    return _map_coordinates(DrawBlock.rhat, draws)


def mcse(draws: PyTree) -> PyTree:
    """The Monte Carlo standard error of each coordinate's mean: sd / √ESS.

    Args:
        draws: An array shaped (chain, draw, ...), or a pytree of them.

    Returns:
        The same pytree without the first two axes. It is NaN where `ess` is.

    Raises:
        TypeError: If the draws are not real numbers.
        ValueError: If a leaf lacks the axes of chains and draws.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = np.random.default_rng(0).normal(size=(4, 1000))  # independent draws
        >>> print(f"{hmckit.diagnostics.mcse(draws):.2f}")  # 1/√4000
        0.02
    """
    return _map_coordinates(DrawBlock.mcse, draws)


def nested_rhat(draws: PyTree, num_superchains: int) -> PyTree:
    """R-hat for many short chains, even of one draw each (Margossian et al., arXiv:2110.13017).

    A superchain is a group of M consecutive chains that started at one point. Once they have
    forgotten it, the value is about √(1 + 1/ESS) for the ESS of one superchain: √(1 + 1/M) with
    one draw a chain. As in the paper, chains are neither split nor ranked.

    Args:
        draws: An array shaped (chain, draw, ...), or a pytree of them.
        num_superchains: At least 2, and a divisor of the number of chains.

    Returns:
        The same pytree without the first two axes. It holds NaN where a coordinate is constant
        or has a draw that is not finite, and if a superchain has only one draw.

    Raises:
        TypeError: If the draws are not real numbers.
        ValueError: If `num_superchains` is below 2, or does not divide the number of chains.

    Examples:
        >>> import numpy as np
        >>> import hmckit
        >>> draws = np.random.default_rng(0).normal(size=(1024, 1))  # one draw in each chain
        >>> print(f"{hmckit.diagnostics.nested_rhat(draws, num_superchains=8):.1f}")
        1.0
    """
    require_count("num_superchains", num_superchains, minimum=2)
    for path, leaf in jax.tree.leaves_with_path(draws):
        if np.ndim(leaf) >= 2 and len(leaf) % num_superchains:
            raise ValueError(
                f"num_superchains must divide the number of chains, but it is {num_superchains} "
                f"and {leaf_name(path)} has {len(leaf)} chains."
            )

    return _map_coordinates(lambda block: block.nested_rhat(num_superchains), draws)


def _map_coordinates(statistic: Callable[[DrawBlock], Numeric], draws: PyTree) -> PyTree:
    """The pytree of one statistic for each coordinate."""

    def of_leaf(path: tuple[Any, ...], leaf: Numeric) -> Numeric:
        leaf = as_draws(path, leaf)
        (values,) = map_blocks(lambda block: [statistic(block)], 1, [leaf])
        return values.reshape(leaf.shape[2:])[()]  # a scalar leaf gives a number, not an array

    return jax.tree.map_with_path(of_leaf, draws)
