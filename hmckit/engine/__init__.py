"""One run, for every sampler and every route.

A `Run` is one pytree of fixed shapes, and three pure functions in `run.py` take it forward: *plan*
the next block of draws, *advance* through it, and *review* it. The run's stage says what they do:

    PER_CHAIN ⇄ ASCENT       each chain finds the typical set under its own metric
      ↓
    POOLING                  chains that will not arrive are moved to those that have
      ↓
    POOLED → PER_CHAIN       all chains tune one `Params`, unless they part
      ↓
    SAMPLING ← ADAPTING      a `Sampler`'s own adaptation takes the place of all the above

`on_device.py` loops over the three in one program. An eager `sample` loops over them on the host.
"""
