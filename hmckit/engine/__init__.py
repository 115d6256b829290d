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
"""
