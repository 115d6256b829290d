"""The default warm-up, which `tune` and `sample` both run.

It is a machine whose whole memory is one pytree of fixed shapes (`state.py`). Blocks of draws
(`block.py`) adapt only the step size. After each comes the review of the current stage:

    ALONE ⇄ LIFTING        each chain finds the typical set under its own metric
      ↓
    JOINING                chains that will not arrive are moved to those that have
      ↓
    POOLED → ALONE         all chains tune one `Params`, unless they part
      ↓
    DONE

Reviews are array code that takes NumPy or JAX arrays. `machine.py` loops them on the device. An
eager `sample` steps them from the host, and for a small model in NumPy, which compiles nothing.
"""
