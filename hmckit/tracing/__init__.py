"""What the user's function computes now, apart from the data that it computes it on.

The function is traced on every call. Its arrays and numbers become arguments, and compiled
programs are keyed on the rest. So none is ever stale, and new data compile nothing.
"""

from hmckit.tracing.computation import Computation, trace, trace_density
from hmckit.tracing.context import no_mesh, plain_settings, settings
from hmckit.tracing.gradient_check import gradient_mismatch
from hmckit.tracing.indices import check_indices, find_bad_index
from hmckit.tracing.indices.finding import BadIndex

__all__ = [
    "BadIndex",
    "Computation",
    "check_indices",
    "find_bad_index",
    "gradient_mismatch",
    "no_mesh",
    "plain_settings",
    "settings",
    "trace",
    "trace_density",
]
