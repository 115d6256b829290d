"""What `sample_numpyro` and `sample_pymc` share: their options, and the call to the driver."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from hmckit.base import PyTree
from hmckit.diagnostics.checks import is_traced
from hmckit.driver.model.density import Expectations
from hmckit.driver.results.result import Result
from hmckit.driver.sample import fit, sample
from hmckit.interop.precision import check_precision
from hmckit.interop.starts import PartialStart, search
from hmckit.interop.translation import NoPrior, Point, Translation
from hmckit.interop.updates import with_updates
from hmckit.tempering import Tempered

# What to use in place of each option of NumPyro's or PyMC's own samplers.
_OTHER_NAMES = {
    "num_samples": "num_draws=",
    "draws": "num_draws=",
    "tune": "num_warmup=",
    "chains": "num_chains=",
    "thinning": "thin=",
    "progress_bar": "progress=",
    "progressbar": "progress=",
    "random_seed": "the first argument, key",
    "var_names": "keep=",
    "step": 'sampler=hmckit.recipe("auto", gibbs=[...])',
    "gibbs": 'sampler=hmckit.recipe("auto", gibbs=[...])',
    "target_accept": 'sampler=hmckit.recipe("nuts", target_acceptance=...)',
    "target_accept_prob": 'sampler=hmckit.recipe("nuts", target_acceptance=...)',
}


def sample_options(given: dict[str, Any], data_advice: str) -> dict[str, Any]:
    """Check the options that were given, and add the defaults from the signature of `sample`.

    `data_advice` says where a model's data go, for an unknown option that may be some.
    """
    if given.get("constraints") is not None:
        raise ValueError(
            "constraints= would transform the variables twice: the model's distributions already "
            "give their supports. Leave it out."
        )
    parameters = inspect.signature(sample).parameters.values()
    options = {p.name: p.default for p in parameters if p.default is not p.empty}
    offered = sorted(set(options) - {"args", "constraints"})
    unknown = set(given) - {*offered, "constraints"}
    if unknown:
        name = min(unknown)
        advice = f"Use {_OTHER_NAMES[name]}." if name in _OTHER_NAMES else data_advice
        raise TypeError(f"Unknown option {name!r}. {advice} Options: {', '.join(offered)}.")
    for name in ("keep", "expectations"):
        keep = given.get(name)
        if not (keep is None or callable(keep) or isinstance(keep, Expectations)):
            raise TypeError(f"{name} must be a function of the dict of variables, not {keep!r}.")
    return options | given


def fit_translation(key: jax.Array | int, model: Translation, options: dict[str, Any]) -> Result:
    """Sample the model. The caller raises any warning, so that it points at the user's line."""
    options = dict(options)
    model, options["sampler"] = with_updates(model, options["sampler"])
    altered = set[str]()
    options["keep"] = _keep(model.variables, options["keep"], altered)
    if options["expectations"] is not None:
        options["expectations"] = _keep(model.variables, options["expectations"], set())
    start = PartialStart.of(model.centre, options)

    def fit_from(rest: Point) -> Result:
        return _fit(key, model, options | {start.argument: rest | start.given})

    if any(model.discrete[name].high is None for name in model.discrete.keys() & start.rest):
        # Data often rule out the default start of a count, and a failed run costs more than a look.
        start = start._replace(rest=search(model, start))
    try:
        result = fit_from(start.rest)
    except ValueError as error:
        if "not finite" not in str(error):
            raise
        # Searching needs a program of its own, so it waits until the first start has failed.
        result = fit_from(search(model, start, error))
    check_precision(result, model, altered)
    if not is_traced(result.stats) and result.draws is not None:
        result.source = dataclasses.replace(model.source(), altered=altered)
    return result


def _fit(key: jax.Array | int, model: Translation, options: dict[str, Any]) -> Result:
    """Call the driver. Tempering starts from the model's own prior, unless the user gave one."""

    def fit_with(sampler: Any) -> Result:
        chosen = options | {"sampler": sampler}
        return fit(key, model.logdensity, watched=set(model.helpers), **chosen)

    sampler = options["sampler"]
    tempered = Tempered() if isinstance(sampler, str) and sampler == "tempered" else sampler
    if not isinstance(tempered, Tempered) or tempered.log_prior is not None:
        return fit_with(sampler)

    prior = model.prior()
    if isinstance(prior, NoPrior):
        return fit_with(_without_evidence(tempered, prior.reason))
    with_prior = dataclasses.replace(
        tempered,
        log_prior=prior.log_prior,
        sample_prior=_with_overflow_as_infinity(prior.sample_prior),
        normalised_prior=True,
    )
    try:
        return fit_with(with_prior)
    except ValueError as error:
        # Tempering tests the two functions, and names them if they fail. The user gave neither.
        if "log_prior" not in str(error) and "sample_prior" not in str(error):
            raise
    reason = (
        "The model's prior failed a test that its density integrates to 1 and agrees with its "
        "draws. Check the log density and the sampling method of any distribution of your own."
    )
    return fit_with(_without_evidence(tempered, reason))


def _without_evidence(tempered: Tempered, reason: str) -> Tempered:
    if not tempered.evidence:  # the user has asked for none, and needs no reason
        return tempered
    return dataclasses.replace(tempered, evidence=False, why_no_evidence=reason)


def _with_overflow_as_infinity(sample_prior: Callable[..., Point]) -> Callable[..., Point]:
    """Under a vague prior a scale may be drawn as 0 or ∞, and what depends on it is then NaN.

    Tempering takes NaN for a mistake, and an infinity for a prior too vague to start from.
    """

    def draw(key: jax.Array) -> Point:
        return {name: jnp.where(jnp.isnan(x), jnp.inf, x) for name, x in sample_prior(key).items()}

    return draw


def _keep(variables: Callable[[Point], Point], keep: Any, altered: set[str]) -> Any:
    """The user's `keep`, which takes the model's variables, as a function of the position.

    When it is traced, it adds to `altered` the name of each variable that it drops or changes.
    """
    choose = keep.function if isinstance(keep, Expectations) else keep

    def kept(position: Point) -> PyTree:
        values = variables(position)
        chosen = values if choose is None else choose(dict(values))
        named = chosen if isinstance(chosen, dict) else {}
        altered.update(name for name in values if named.get(name) is not values[name])
        return chosen

    return Expectations(kept) if isinstance(keep, Expectations) else kept
