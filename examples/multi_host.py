"""Run chains on every device of several hosts. Start this script once on each host:

    python multi_host.py --coordinator first-host:7411 --hosts 2 --host 0
    python multi_host.py --coordinator first-host:7411 --hosts 2 --host 1

Under Slurm or on a TPU pod JAX finds those three values itself: `srun python multi_host.py`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import hmckit

parser = argparse.ArgumentParser()
parser.add_argument("--coordinator", help="the address and port of host 0")
parser.add_argument("--hosts", type=int)
parser.add_argument("--host", type=int)
parser.add_argument("--chains", type=int, default=16)
parser.add_argument("--draws", type=int, default=1000)
parser.add_argument("--checkpoint", help="a folder that all hosts can read")
parser.add_argument("--output", help="a file for the result")
options = parser.parse_args()

jax.config.update("jax_cpu_collectives_implementation", "gloo")  # used by CPUs only
jax.distributed.initialize(options.coordinator, options.hosts, options.host)


def logdensity(x, scale):
    return -0.5 * jnp.sum((x / scale) ** 2)


# Every host makes the same call, and gets the whole result.
result = hmckit.sample(
    0,
    logdensity,
    np.zeros(3),
    args=(np.array([1.0, 2.0, 3.0]),),
    num_chains=options.chains,
    num_draws=options.draws,
    mesh=jax.sharding.Mesh(np.array(jax.devices()), ("chains",)),
    checkpoint=options.checkpoint,
)
if options.output:
    result.save(options.output)
if jax.process_index() == 0:
    print(result.summary())
