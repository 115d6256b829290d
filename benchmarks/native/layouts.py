"""The names of each posterior's data and variables, which PyMC's and Stan's versions share."""

import numpy as np
from scipy.special import logit


def _free(x):
    return x


def _log_gaps(x):
    return np.log(np.diff(x, prepend=0))


_REGRESSION = ("design", "y"), {"beta": _free, "sigma": np.log}
_RADON = ("county", "design", "y"), {"mu": _free, "beta": _free, "a": _free, "sigma": np.log}

# The names of `posterior.args`; and each variable in order, with its map to unconstrained space.
LAYOUTS = {
    "earnings": _REGRESSION,
    "kidiq": _REGRESSION,
    "mesquite": _REGRESSION,
    "sblri": _REGRESSION,
    "arma": (("y",), {"mu": _free, "phi": _free, "theta": _free, "sigma": np.log}),
    "gp_regr": (("distances", "y"), {"rho": np.log, "alpha": np.log, "sigma": np.log}),
    "hmm": (("y",), {"to_first": logit, "mu": _log_gaps}),
    "lynx_hare": (("log_counts",), {"theta": np.log, "start": np.log, "sigma": np.log}),
    "schools_centred": (("y", "sigma"), {"mu": _free, "theta": _free, "tau": np.log}),
    "radon_centred": _RADON,
    "radon_noncentred": _RADON,
}


def named_data(name, args):
    return dict(zip(LAYOUTS[name][0], args, strict=True))


def as_vectors(name, draws):
    """Draws by name, each shaped (chain, draw, ...), as the posterior's flat positions."""
    parts = [to_free(np.atleast_3d(draws[key])) for key, to_free in LAYOUTS[name][1].items()]
    return np.concatenate(parts, -1)
