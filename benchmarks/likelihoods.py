"""Every PyMC likelihood, plain, censored and truncated, under hmckit and under PyMC.

Each of a distribution's real parameters is a free variable. The log density and its gradient are
compared at three points, in float64. Where PyMC's gradient is missing, NaN or not ours, ours is
compared with differences of PyMC's log density. Nothing is sampled, and no C is compiled.
"""

import warnings
from collections import defaultdict

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from hmckit.interop.pymc_model import translate_pymc

TOLERANCE = 1e-5  # PyTensor keeps some constants in float32

# Data, whose least and greatest values are the bounds when they are censored or truncated.
REAL, POSITIVE, UNIT = [-1.5, 0.0, 0.4, 2.5], [0.3, 1.0, 1.7, 4.0], [0.1, 0.35, 0.5, 0.9]
COUNTS, FROM_ONE, FROM_ZERO = [0, 1, 2, 5], [1, 2, 3, 5], [0.0, 0.5, 1.7, 4.0]
ROWS, SHARES = [[0.3, -1.0, 0.7], [1.2, 0.1, -1.3]], [[0.2, 0.3, 0.5], [0.6, 0.1, 0.3]]
TALLIES, RING = [[1, 0, 4], [2, 2, 1]], 1 - np.eye(3, dtype=int)


def of(name, data, *parameters, **fixed):
    """A case: `parameters` are functions of the free variables, given as keywords to `name`."""
    return name, data, lambda u: {k: f(u[i]) for i, (k, f) in enumerate(parameters)} | fixed


def real(name):
    return name, lambda u: u


def positive(name, typical=1.5):
    return name, lambda u: typical * pt.exp(u)


def unit(name):
    return name, pt.sigmoid


def vector(name):
    return name, lambda u: pt.exp(u * np.array([1.0, -0.5, 0.2]))


def simplex(name):
    return name, lambda u: pt.special.softmax(u * np.array([1.0, -0.5, 0.2]), axis=-1)


def covariance(name):
    return name, lambda u: pt.exp(u) * np.eye(3) + 0.3


def normals(name):
    return name, lambda u: [pm.Normal.dist(u, 1), pm.LogNormal.dist(u, pt.exp(u))]


MU, SIGMA, NU = real("mu"), positive("sigma"), positive("nu", 4.0)
ALPHA, BETA, PSI, RATE = positive("alpha", 2.0), positive("beta"), unit("psi"), positive("mu", 3.0)
CUTS = "cutpoints", lambda u: pt.exp(u) * np.array([-1.0, 0.5])
LOWER, UPPER = ("lower", lambda u: -2 - pt.exp(u)), ("upper", lambda u: 3 + pt.exp(u))
GRID, START = np.linspace(-3, 4, 8), pm.Normal.dist(0, 2)

UNIVARIATE = [
    of("AsymmetricLaplace", REAL, positive("kappa"), MU, positive("b")),
    of("Beta", UNIT, ALPHA, BETA),
    of("Cauchy", REAL, real("alpha"), BETA),
    of("ChiSquared", POSITIVE, NU),
    of("ExGaussian", REAL, MU, SIGMA, NU),
    of("Exponential", POSITIVE, positive("lam")),
    of("Flat", REAL),
    of("Gamma", POSITIVE, ALPHA, BETA),
    of("Gumbel", REAL, MU, BETA),
    of("HalfCauchy", POSITIVE, BETA),
    of("HalfFlat", POSITIVE),
    of("HalfNormal", POSITIVE, SIGMA),
    of("HalfStudentT", POSITIVE, NU, SIGMA),
    of("Interpolated", REAL, x_points=GRID, pdf_points=np.exp(-abs(GRID))),
    of("InverseGamma", POSITIVE, ALPHA, BETA),
    of("Kumaraswamy", UNIT, positive("a"), positive("b")),
    of("Laplace", REAL, MU, positive("b")),
    of("LogNormal", POSITIVE, MU, SIGMA),
    of("Logistic", REAL, MU, positive("s")),
    of("LogitNormal", UNIT, MU, SIGMA),
    of("Moyal", REAL, MU, SIGMA),
    of("Normal", REAL, MU, SIGMA),
    of("Pareto", POSITIVE, ALPHA, positive("m", 0.05)),
    of("PolyaGamma", POSITIVE, positive("h"), real("z")),
    of("Rice", POSITIVE, NU, SIGMA),
    of("SkewNormal", REAL, MU, SIGMA, real("alpha")),
    of("SkewStudentT", REAL, positive("a"), positive("b"), MU, SIGMA),
    of("StudentT", REAL, NU, MU, SIGMA),
    of("Triangular", REAL, LOWER, UPPER, real("c")),
    of("TruncatedNormal", REAL, MU, SIGMA, LOWER, UPPER),
    of("Uniform", REAL, LOWER, UPPER),
    of("VonMises", REAL, MU, positive("kappa")),
    of("Wald", POSITIVE, RATE, positive("lam")),
    of("Weibull", POSITIVE, ALPHA, BETA),
    of("Bernoulli", [0, 1, 1, 0], unit("p")),
    of("BetaBinomial", COUNTS, ALPHA, BETA, n=7),
    of("Binomial", COUNTS, unit("p"), n=5),
    of("Categorical", [0, 1, 2, 1], simplex("p")),
    of("DiracDelta", [2, 2], c=2),
    of("DiscreteUniform", COUNTS, lower=-1, upper=7),
    of("DiscreteWeibull", COUNTS, unit("q"), positive("beta", 0.5)),
    of("Geometric", FROM_ONE, unit("p")),
    of("HyperGeometric", FROM_ONE, N=20, k=8, n=7),
    of("NegativeBinomial", COUNTS, RATE, ALPHA),
    of("OrderedLogistic", [0, 1, 2, 1], real("eta"), CUTS),
    of("OrderedProbit", [0, 1, 2, 1], real("eta"), CUTS, SIGMA),
    of("Poisson", COUNTS, RATE),
    of("HurdleGamma", FROM_ZERO, PSI, ALPHA, BETA),
    of("HurdleLogNormal", FROM_ZERO, PSI, MU, SIGMA),
    of("HurdleNegativeBinomial", COUNTS, PSI, RATE, ALPHA),
    of("HurdlePoisson", COUNTS, PSI, RATE),
    of("Mixture", REAL, normals("comp_dists"), w=[0.3, 0.7]),
    of("NormalMixture", REAL, simplex("w"), vector("mu"), vector("sigma")),
    of("ZeroInflatedBinomial", COUNTS, PSI, unit("p"), n=7),
    of("ZeroInflatedNegativeBinomial", COUNTS, PSI, RATE, ALPHA),
    of("ZeroInflatedPoisson", COUNTS, PSI, RATE),
]
WALK = {"init_dist": pm.MvNormal.dist(np.zeros(3), np.eye(3)), "steps": 1}
MULTIVARIATE = [
    of("AR", REAL, ("rho", lambda u: u[None]), SIGMA, init_dist=START, steps=3),
    of("CAR", ROWS, vector("mu"), unit("alpha"), positive("tau"), W=RING),
    of("Dirichlet", SHARES, vector("a")),
    of("DirichletMultinomial", TALLIES, vector("a"), n=5),
    of(
        "EulerMaruyama",
        REAL,
        ("sde_pars", lambda u: (u,)),
        sde_fn=lambda x, rate: (rate * x, 1.0),
        dt=0.1,
        init_dist=START,
        steps=3,
    ),
    of("GARCH11", REAL, positive("omega"), unit("alpha_1"), beta_1=0.2, initial_vol=1.0, steps=3),
    of("GaussianRandomWalk", REAL, MU, SIGMA, init_dist=START, steps=3),
    of("ICAR", ROWS[0], SIGMA, W=RING),
    of(
        "KroneckerNormal",
        REAL,
        ("covs", lambda u: [np.eye(2) + pt.exp(u)] * 2),
        SIGMA,
        mu=np.zeros(4),
    ),
    of("LKJCorr", [0.1, -0.2, 0.3], n=3, eta=2.0),
    of("MatrixNormal", ROWS, covariance("colcov"), mu=np.zeros((2, 3)), rowcov=np.eye(2)),
    of("Multinomial", TALLIES, simplex("p"), n=5),
    of("MvGaussianRandomWalk", ROWS, vector("mu"), covariance("cov"), **WALK),
    of("MvNormal", ROWS, vector("mu"), covariance("cov")),
    of("MvStudentT", ROWS, NU, vector("mu"), covariance("scale")),
    of("MvStudentTRandomWalk", ROWS, NU, vector("mu"), covariance("scale"), **WALK),
    of("OrderedMultinomial", TALLIES, real("eta"), CUTS, n=5),
    of("StickBreakingWeights", SHARES, ALPHA, K=2),
    of("Wishart", np.eye(3) + 0.2, covariance("V"), nu=5),
    of("ZeroSumNormal", ROWS[0], SIGMA, shape=3),
]
CASES = {case[0]: case for case in UNIVARIATE + MULTIVARIATE}
FORMS = ["plain", "censored", "truncated", "truncated below", "truncated above"]
POINTS = np.array([[0.0, 0.0, 0.0, 0.0], [0.3, -0.6, 0.5, -0.2], [-1.3, 1.1, -0.9, 1.4]])


def build(name, form):
    _, data, parameters = CASES[name]
    family, data = getattr(pm, name), np.array(data)
    bounds = {"lower": None if "above" in form else data.min()}
    bounds["upper"] = None if "below" in form else data.max()
    with pm.Model() as model:
        given = parameters(pm.Normal("u", shape=4))
        if form == "plain":
            family("y", **given, observed=data)
        else:
            wrapper = pm.Censored if form == "censored" else pm.Truncated
            wrapper("y", family.dist(**given), **bounds, observed=data)
    return model


def pymcs_own(model):
    """PyMC's log density at `POINTS`, its gradient or NaN, and its central differences."""
    mode = pytensor.compile.Mode("py", "fast_run").excluding("fusion", "inplace")
    density = model.compile_logp(mode=mode)
    values = np.array([density({"u": u}) for u in POINTS])
    steps = 1e-6 * np.eye(4)
    rises = [[density({"u": u + h}) - density({"u": u - h}) for h in steps] for u in POINTS]
    try:
        gradient = model.compile_dlogp(mode=mode)
        gradients = np.array([gradient({"u": u}) for u in POINTS])
    except (NotImplementedError, pytensor.gradient.NullTypeGradError):
        gradients = np.full(POINTS.shape, np.nan)
    return values, gradients, np.array(rises) / 2e-6


def relative_error(ours, theirs):
    return np.nan_to_num(abs(ours - theirs) / (1 + abs(theirs)), nan=np.inf).max()


def compare(name, form):
    """What happens to one likelihood, and the greatest error relative to 1 + |PyMC's number|."""
    flags = pytensor.config.change_flags(cxx="", mode="FAST_COMPILE")
    with flags, jax.enable_x64(True), warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            model = build(name, form)
            values, gradients, differences = pymcs_own(model)
        except Exception:  # it has many ways of saying so
            return "PyMC has no density", 0.0
        if not np.isfinite(values).all():
            return "PyMC's density is not finite", 0.0
        try:
            logdensity = translate_pymc(model, None).logdensity
        except NotImplementedError:
            return "refused", 0.0
        ours, slopes = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))({"u": POINTS})
        for outcome, theirs in [("agrees", gradients), ("agrees with differences", differences)]:
            error = max(relative_error(ours, values), relative_error(slopes["u"], theirs))
            if error < TOLERANCE:
                return outcome, error
    return "differs", error


def run(full):
    outcomes = defaultdict(list)
    for name in CASES:
        is_univariate = any(name == case[0] for case in UNIVARIATE)
        for form in (FORMS if full else FORMS[:3]) if is_univariate else FORMS[:1]:
            outcome, error = compare(name, form)
            outcomes[form, outcome].append((name, error))
    return [
        {
            "form": form,
            "outcome": outcome,
            "count": len(found),
            "worst error": max(error for _, error in found),
            "which": "" if outcome == "agrees" else ", ".join(name for name, _ in found),
        }
        for (form, outcome), found in sorted(outcomes.items())
    ]
