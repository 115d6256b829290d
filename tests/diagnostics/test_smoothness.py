"""Jumps and noise are told apart from each other, and from what is only curved or kinked."""

import numpy as np
import pytest

from hmckit.diagnostics import smoothness
from hmckit.diagnostics.warmup import WarmupReport

DRAWS = np.random.default_rng(0).normal(size=(100, 3)).astype(np.float32)


def normal(x):
    return -0.5 * (x**2).sum(axis=1)


def funnel(x):
    precision, squares = np.exp(-3 * x[:, :1]), (x[:, 1:] ** 2).sum(axis=1, keepdims=True)
    gradient = np.hstack([1.5 * precision * squares - x[:, :1], -precision * x[:, 1:]])
    return -0.5 * (precision * squares + x[:, :1] ** 2)[:, 0], gradient


CASES = {
    "normal": (lambda x: (normal(x), -x), []),
    "large": (lambda x: (normal(x) - 3e6, -x), []),
    "kinks": (lambda x: (-5 * abs(x).sum(axis=1), -5 * np.sign(x)), []),
    "funnel": (funnel, []),
    "wall": (lambda x: (np.where(x[:, 0] > 0, normal(x), -np.inf), -x), []),
    "wrong gradient": (lambda x: (normal(x), 0 * x), []),
    "jump": (lambda x: (normal(x) + 3 * (x[:, 0] > 0), -x), ["jump"]),
    "rounded": (lambda x: (normal(x.round()), -x), ["noise"]),
    "noise": (lambda x: (normal(x) + np.sin(1e5 * x[:, 0]), -x), ["noise"]),
}


@pytest.mark.parametrize("name", CASES)
def test_the_probe_names_the_cause(name):
    evaluate, expected = CASES[name]
    jump, noise, _ = smoothness.probe(evaluate, DRAWS)
    checks = smoothness.rough(WarmupReport(jump=jump, noise=noise))
    assert [check.kind for check in checks if check.failed] == expected


def test_a_step_stalls_only_far_below_what_the_forces_or_the_walls_allow():
    def review(time, sd=1, force=1, logdensity=0):
        return smoothness.review_step(time, sd * DRAWS, force * DRAWS, np.float32([logdensity]))

    assert review(1.2) == (False, 1, False) and review(0.1) == (False, 1, True)
    assert review(1e-3).stalled and not review(1e-3 * review(1e-3).factor).stalled
    assert not review(1e-3, force=1e3).stalled and not review(1e-3, sd=1e-3, force=0).stalled
    assert review(1.2, logdensity=1e7).stalled and not review(1.2, logdensity=-1e7).stalled
