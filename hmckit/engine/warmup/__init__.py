"""The stages of the default warm-up, and its rules. Each has a file of its own.

    Stages               per_chain, ascent, pooling, pooled, and their `schedule`
    What draws show      window, observations, mixing, curvature, bias
    Rules for `Params`   step_size, lengths and metric, or `transformed` where the user replaces
                         one. `rule.py` has the contract that all of them meet.
    Their parts          step_updates, fit, metric_forms
    Other rules          stopping, stall, modes, warm_start, draw_size

All of this takes NumPy or JAX arrays. A small eager run reviews in NumPy, which compiles nothing.
"""
