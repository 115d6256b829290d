"""Latent fields: hmckit at its defaults, beside the last release and BlackJAX's MCLMC.

The ESS is the least bulk or tail ESS of a field's scalars and of a few summaries of its grids.
Gradients include the warm-up. Seconds are the CPU's, for a first call in a fresh process, so they
include compiling. Errors are the worst over the same quantities, in reference sds. A run is right
if R-hat is under 1.05, the ESS is at least 50, and each mean and sd is within 0.15 and 0.12 sds
of the reference or within four Monte Carlo errors. An ESS under 50 is itself a rough figure.

The release is slow here, so it runs 2 chains. Under "auto" they have 250 draws, so its warm-up
weighs more than in a default call. The ratio "with its warm-up free" leaves that warm-up out, and
still counts ours. BlackJAX runs 2 chains of 10,000 steps after its own tuning. `--chains` and
`--draws` set the size of hmckit's runs, and `--targets held_out_fields` runs the two fields that
were set aside.
"""

import subprocess

from benchmarks import harness
from benchmarks.fields import fits, targets
from benchmarks.fields.scoring import score
from benchmarks.harness import count, geometric_mean, median, ratio

QUICK = ["phi4"]
DEFAULT_SIZE = (4, 1000)  # Chains and draws, as are the next.
SIZES = {"release-auto": (2, 250), "release-mclmc": (2, 1000), "blackjax-mclmc": (2, 1000)}
OURS = ["hmckit-auto", "hmckit-mclmc"]


def size_of(who):
    chains, draws = DEFAULT_SIZE
    return SIZES.get(who, (harness.CHOICES.chains or chains, harness.CHOICES.draws or draws))


def scored_runs(who, name):
    field = fits.FIELDS[name]()
    runs = []
    for seed in harness.seeds(1):
        try:
            record = fits.measure(who, name, seed, *size_of(who))
        except subprocess.CalledProcessError:  # It has printed why. The other rows are of use.
            print(f"\n**{who} failed on {name}, and is left out.**")
            return []
        if record:
            record |= score(field, record["draws"])
            record["per gradient"] = record["ess"] / record["num_gradients"]
            record["per gradient of sampling"] = record["ess"] / record["sampling_gradients"]
            record["per second"] = record["ess"] / record["cpu"]
            runs.append(record)
    return runs


def detail(name, who, runs):
    return {
        "field": name,
        "sampler": who,
        "draws": "{} × {:,}".format(*size_of(who)),
        "gradients": median(runs, "num_gradients"),
        "CPU s": median(runs, "cpu"),
        "least ESS": median(runs, "ess"),
        "of": ", ".join(sorted({run["slowest"] for run in runs})),
        "ESS per gradient": harness.spread(runs, "per gradient"),
        "ESS a second": median(runs, "per second"),
        "R-hat": max(run["rhat"] for run in runs),
        "error of a mean": max(run["mean_error"] for run in runs),
        "of an sd": max(run["sd_error"] for run in runs),
        "right": count(runs, "right"),
        "findings": ", ".join(sorted({kind for run in runs for kind in run["findings"]})),
    }


def ratios(who, results):
    """Our figures over those of the release under the same name, and over BlackJAX's."""

    def over(other, figure, theirs=None):
        ours = median(results[who], figure)
        return None if ours is None else ratio(ours, median(results[other], theirs or figure))

    release = who.replace("hmckit", "release")
    return {
        "per gradient ÷ release's": over(release, "per gradient"),
        "with its warm-up free": over(release, "per gradient", "per gradient of sampling"),
        "a second ÷ release's": over(release, "per second"),
        "per gradient ÷ BlackJAX's": over("blackjax-mclmc", "per gradient"),
        "a second ÷ BlackJAX's": over("blackjax-mclmc", "per second"),
    }


def run(full):
    names = harness.targets(list(targets.FIELDS) if full else QUICK, fits.FIELDS)
    results = {name: {who: scored_runs(who, name) for who in [*OURS, *SIZES]} for name in names}
    rows = [detail(n, who, runs) for n in names for who, runs in results[n].items() if runs]
    for who in OURS:
        table = {name: ratios(who, results[name]) for name in names if results[name][who]}
        if len(table) > 1:
            columns = next(iter(table.values()))
            means = {c: geometric_mean([row[c] for row in table.values()]) for c in columns}
            table["geometric mean"] = means
        rows += [{f"{who} on": name} | row for name, row in table.items()]
    return rows
