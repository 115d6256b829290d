"""What each rule of the default warm-up is worth: the suite again, with that rule switched off.

Figures are ESS per gradient over that with every rule, as geometric means over seeds. The seeds
differ from those of the efficiency section. With 10 seeds, a posterior's ratio is noisy by about
6%, and the mean over the suite by 2%.
"""

import importlib
from contextlib import ExitStack
from unittest import mock

import numpy as np

from benchmarks import harness
from benchmarks.harness import geometric_mean
from benchmarks.models import NAMES, SUITE, load
from benchmarks.peers import hmckit_sample
from benchmarks.scoring import score

FIRST_SEED, NEVER = 100, 10**9
# Reviews run in NumPy here, so a change takes effect with nothing to compile.
TARGETS = [*SUITE[: SUITE.index("latent_gp")], "latent_gp", "rats_centred", "hmm_drive"]
# What to replace in `hmckit.engine.warmup`, to switch each rule off.
RULES = {
    "none": {},
    "lift stalled chains": {"ascent._FAR_DOWN": -np.inf},
    "a creeping chain has not arrived": {"per_chain._CREEPING": 0},
    "fewest draws per chain": {"per_chain._MIN_DRAWS": 0},
    "wait for a chain's own dense fit": {"per_chain._DENSE_PATIENCE": 0},
    "move trapped chains": {"pooling._MASS_NOISE": NEVER},
    "move late chains": {"pooling._FAR_BELOW": NEVER},
    "watch for a better mode": {"pooled._WATCH_FOR_MODES": 0},
    "part again": {"pooled._APART": NEVER},
    "stale draws for a dense fit": {"pooled._DENSE_MARGIN": 0},
    "wait for a pooled dense fit": {"recommend._WAIT_FOR_DENSE": 0},
    "wait on a hard target": {"recommend._DRAWS_PER_DIFFICULTY": 0},
    "wait for the slowest feature": {
        "recommend._EFFECTIVE_EACH": 0,
        "recommend._EFFECTIVE_IN_ALL": 0,
    },
    "wait for steady values": {"recommend._LARGEST_CHANGE": NEVER},
    "wait out a drift": {"recommend._is_drifting": lambda *_: np.False_},
    "wait for the widest direction": {"recommend._STRETCH_GROWTH": NEVER},
    "shorten the length under a new metric": {"recommend._NARROWING_MARGIN": NEVER},
    "wait for the step to settle": {"pooled._LAST_CHANGE": NEVER},
    "a smaller jump about each chain's own mean": {"lengths._RANDOM_WALK_JUMP": NEVER},
    "raise the acceptance": {"recommend._HALVING_CURVE": NEVER},
    "lengthen if curved": {"lengths._CURVED_EXTRA": 0},
    "grow the length": {"lengths._WORTH_GROWING": NEVER},
    "shrink the length": {"lengths._SHRINK": 1},
    "more transitions if hard": {"lengths._MOST_FOR_DIFFICULTY": 1},
    "more transitions if slow": {"lengths._WANTED_ESS": 1},
    "plain sd where cheaper": {"metric._FEWEST_FOR_CHOICE": NEVER},
}


def scores(rule, name, seeds):
    posterior, records = load(name), []
    with ExitStack() as stack:
        for path, value in RULES[rule].items():
            module, attribute = path.split(".")
            module = importlib.import_module(f"hmckit.engine.warmup.{module}")
            stack.enter_context(mock.patch.object(module, attribute, value))
        for seed in (FIRST_SEED + s for s in seeds):
            run = hmckit_sample(posterior, 1000)(seed, posterior.starts(seed), posterior.args)
            records.append(
                score(posterior, run.draws, run.num_gradients) | {"warning": run.warning}
            )
    return records


def measure(rule, name, seeds):
    key = [name, rule.replace(" ", "-"), len(seeds)]
    return harness.measure("rules", "hmckit", key, lambda: scores(rule, name, seeds))


def compare(rule, records, baseline):
    def rate(runs):
        return geometric_mean([max(run["ess_per_gradient"], 1e-6) for run in runs])

    ratios = {name: rate(runs) / rate(baseline[name]) for name, runs in records.items()}
    worst, runs = min(ratios, key=ratios.get), [run for runs in records.values() for run in runs]
    return {
        "rule switched off": rule,
        "mean": geometric_mean(list(ratios.values())),
        "worst": f"{ratios[worst]:.2f} ({worst})",
        "not right": sum(not run["right"] for run in runs),
        "warned": sum(bool(run["warning"]) for run in runs),
    }


def run(full):
    names, seeds = (
        harness.targets(TARGETS if full else TARGETS[:2], NAMES),
        harness.seeds(10 if full else 1),
    )
    by_name = {name: {rule: measure(rule, name, seeds) for rule in RULES} for name in names}
    by_rule = {rule: {name: by_name[name][rule] for name in names} for rule in RULES}
    return [compare(rule, records, by_rule["none"]) for rule, records in by_rule.items()]
