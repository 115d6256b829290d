"""One run of a sampler, written once for an eager `sample`, a traced one and `tune`.

A `Run` (`state.py`) is one pytree of fixed shapes. It goes forward in *blocks* of draws. Each block
is planned, the chains advance through it, and during warm-up a *review* then reads the new draws
and decides what comes next. `interface.py` has the contract for these steps, and two warm-ups
meet it. The default one (`default_warmup.py`) goes through these stages:

    PER_CHAIN ⇄ ASCENT    Each chain finds the typical set alone. A stuck one is walked uphill.
      ↓
    POOLING               Chains that will not arrive are moved to those that have.
      ↓
    POOLED → PER_CHAIN    All chains tune one `Params`. If they drift apart, they begin again.
      ↓
    SAMPLING

A `Sampler`'s own warm-up (`own_warmup.py`) has the one stage ADAPTING before SAMPLING.

`on_device.py` loops over the stages inside one program. An eager `sample` loops on the host.
After each review of the pooled stage, it may also search for funnels (`driver/run/map_search.py`).

These words have one meaning throughout:

    step        One call of the kernel's `step`, which is one transition of the chain. The steps
                within a trajectory are called steps of the integrator.
    draw        One recorded position. It may take several steps.
    approach    The per-chain stage, and the plain HMC that it runs.
    refit       A review that fits the metric again, and in the pooled stage the length too.
    transform   An `Adaptation` of the user's.
    map         A reparameterisation: a tuple of layers that *straightens* funnels.
    whitened    In the units of the metric, in which the target should look like a standard normal.
    free        Moved by the kernel, and not set by a Gibbs update.

A run that goes back to PER_CHAIN keeps its count of steps, any map that is not dropped, and what it
knows of modes. `pooling.review` then sets the step size, the length and the metric afresh.
"""
