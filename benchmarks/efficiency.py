"""Least bulk or tail ESS per gradient, warm-up counted: 4 chains from U(−2, 2), 1,000 draws each.

Figures are medians over seeds, with their range. A run is right if every mean is within 0.15 sd of
the reference, every sd within 12% and every R-hat under 1.02. "Quietly wrong" counts runs that are
not right and gave no warning. A chain stuck in a minor mode cuts a figure a thousandfold, so in the
ratios a peer is judged by its right runs alone if it has any, and hmckit by all of its runs.
"""

from functools import cache

import numpy as np

from benchmarks import harness
from benchmarks.harness import count, geometric_mean, median, ratio, spread
from benchmarks.models import POSTERIORDB, SUITE, load
from benchmarks.peers import SAMPLERS
from benchmarks.scoring import score

NUM_DRAWS = 1000
QUICK = ["earnings", "sblri", "gp_regr", "hmm", "eight_schools", "german_credit"]
BASELINE = "nutpie-low-rank"
CORRELATED = [BASELINE, "blackjax-low-rank", "blackjax-dense"]
DIAGONAL = ["nutpie-diagonal", "blackjax-fisher", "blackjax-diagonal"]
FIXED_LENGTH = ["blackjax-mams", "blackjax-chees"]

# A diagonal metric cannot be best on these, and takes hundreds of steps a draw to show it.
COLLINEAR = ["earnings", "kidiq", "mesquite", "raw_regression_8"]
# Where NUTS takes minutes, if only when trapped: the likeliest best peers, and their seeds.
COSTLY = {
    "arma": ([BASELINE, "blackjax-low-rank", "nutpie-diagonal"], None),
    "lynx_hare": ([BASELINE], None),
    "raw_regression_30": ([BASELINE, "blackjax-low-rank"], 2),
    "latent_gp": ([BASELINE, "blackjax-low-rank", *FIXED_LENGTH], 2),
    "sparse_german_credit": (["blackjax-diagonal", "blackjax-fisher", *FIXED_LENGTH], 2),
    "item_response": ([BASELINE, "blackjax-fisher", *FIXED_LENGTH], 2),
    "volatility": (["nutpie-diagonal", *FIXED_LENGTH], 1),
}
# Our other rows: the dtype, and the options of `sample`. A run that is not right is made longer.
VARIANTS = {
    "hmckit-float32": (np.float32, {}),
    "hmckit-longer": (np.float64, {"thin": 4}),
    "hmckit-float32-longer": (np.float32, {"thin": 4}),
}


def runs(who, name, seeds):
    """The scores of one sampler on one posterior, compiled at most once for all seeds."""
    dtype, options = VARIANTS.get(who, (np.float64, {}))
    prepare = cache(SAMPLERS["hmckit" if who in VARIANTS else who])

    def scored(seed):
        posterior = load(name)
        with harness.precision(dtype):
            starts, args = posterior.starts(seed, dtype=dtype), posterior.args_as(dtype)
            result = prepare(posterior, NUM_DRAWS, **options)(seed, starts, args)
        return score(posterior, result.draws, result.num_gradients) | {"warning": result.warning}

    found = [harness.measure("efficiency", who, [name, s], lambda s=s: scored(s)) for s in seeds]
    return [record for record in found if record]


def peers_for(name):
    """The peers of the full protocol on this posterior, and their number of seeds."""
    peers = CORRELATED if name in COLLINEAR else CORRELATED + DIAGONAL + FIXED_LENGTH
    return COSTLY.get(name, (peers, None))


def compare(name, full):
    """The scores on one posterior, by sampler."""
    seeds = harness.seeds(5 if full else 1)
    results = {who: runs(who, name, seeds) for who in ["hmckit", "hmckit-float32"]}
    for who in list(results) if full else []:
        wrong = [seed for seed in seeds if not all(r["right"] for r in runs(who, name, [seed]))]
        results[f"{who}-longer"] = runs(f"{who}-longer", name, wrong)
    peers, most = peers_for(name)
    return results | {who: runs(who, name, seeds[:most]) for who in peers[: None if full else 1]}


def detail(name, who, records):
    quiet = sum(not record["right"] and not record["warning"] for record in records)
    return {
        "posterior": name,
        "sampler": who,
        "right": count(records, "right"),
        "quietly wrong": quiet if who.startswith("hmckit") else None,
        "worst mean error (sd)": max(record["mean_error"] for record in records),
        "worst sd error": max(record["sd_error"] for record in records),
        "worst R-hat": f"{max(record['rhat'] for record in records):.3f}",
        "gradients": median(records, "num_gradients"),
        "ESS per gradient": spread(records, "ess_per_gradient"),
    }


def rate(who, records):
    right = [] if who.startswith("hmckit") else [record for record in records if record["right"]]
    return median(right or records, "ess_per_gradient")


def verdict(name, results):
    rates = {who: rate(who, found) for who, found in results.items() if found}
    best = max((w for w in rates if not w.startswith("hmckit")), key=rates.get, default=None)
    return {
        "posterior": name,
        "right": count(results["hmckit"], "right"),
        "in float32": count(results["hmckit-float32"], "right"),
        "hmckit": rates.get("hmckit"),
        "nutpie low-rank": rates.get(BASELINE),
        "ratio to nutpie": ratio(rates.get("hmckit"), rates.get(BASELINE)),
        "best peer": best,
        "its figure": rates.get(best),
        "ratio to best": ratio(rates.get("hmckit"), rates.get(best)),
    }


def mean_row(title, verdicts):
    columns = ["hmckit", "nutpie low-rank", "ratio to nutpie", "its figure", "ratio to best"]
    means = {column: geometric_mean([row[column] for row in verdicts]) for column in columns}
    return dict.fromkeys(verdicts[0]) | {"posterior": title} | means


def run(full):
    names = harness.targets(SUITE if full else QUICK, SUITE)
    results = {name: compare(name, full) for name in names}
    details = [detail(n, who, found) for n in names for who, found in results[n].items() if found]
    verdicts = [verdict(name, results[name]) for name in names]
    public = [row for row in verdicts if row["posterior"] in POSTERIORDB]
    fair = [row for row in public if any(r["right"] for r in results[row["posterior"]][BASELINE])]
    if public:
        verdicts.append(mean_row(f"geometric mean of {len(public)} from posteriordb", public))
    if 0 < len(fair) < len(public):
        verdicts.append(mean_row(f"of the {len(fair)} where nutpie is ever right", fair))
    return details + verdicts
