"""Sharded data and sharded leaves stay where they are, and change nothing but rounding."""

import os
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hmckit
from benchmarks.sharded import collectives, compiled_programs, logdensity, start_and_data
from hmckit.driver.devices.model_mesh import ModelMesh
from hmckit.driver.model.problem import Problem, origin_for
from hmckit.tracing import trace_density
from tests.driver.test_file_systems import LAUNCH, ROOT

KINDS = pytest.mark.parametrize("kind", ["Auto", "Explicit"])
KEY = jax.random.key(0)
SHAPE = (66, 63)  # with two scalars that divides by two, so some tests add a third
ROWS = np.random.default_rng(1).normal([1.0, 2.0, 3.0], 1.0, (400, 3))


def mesh_of(kind, shape=(2,), names=("space",)):
    return jax.make_mesh(shape, names, (getattr(jax.sharding.AxisType, kind),) * len(shape))


def split(x, mesh, *spec):
    return jax.device_put(x, jax.NamedSharding(mesh, jax.P(*spec)))


def of_rows(mean, rows):
    return -0.5 * jnp.sum((rows - mean[None]) ** 2)


def with_third_scalar(position, data):
    return logdensity(position, data) - 0.5 * position["a"] ** 2


@pytest.mark.parametrize(("name", "kind"), [("mclmc", "Explicit"), ("mams", "Auto")])
def test_a_kernel_keeps_its_draws_and_moves_no_field(name, kind):
    def chain(start, data):
        kernel = getattr(hmckit, name)(lambda position: with_third_scalar(position, data))
        params = hmckit.Params(step_size=2.0, length=6.0)
        last, _ = hmckit.run(KEY, kernel, kernel.init(KEY, start), params, 3, keep=lambda x: x["a"])
        return last

    def inputs(mesh):
        start, data = start_and_data(mesh, SHAPE)
        return start | {"a": jnp.zeros(())}, data

    expected = jax.jit(chain)(*inputs(None))
    compiled = jax.jit(chain).lower(*inputs(mesh_of(kind))).compile()
    last = compiled(*inputs(mesh_of(kind)))
    assert 0 < max(collectives(compiled)) < 10
    assert expected.position["a"] != 0
    jax.tree.map(
        lambda x, y: np.testing.assert_allclose(x, y, atol=1e-9), last.position, expected.position
    )
    np.testing.assert_allclose(last.momentum, np.append(expected.momentum, 0), atol=1e-9)
    for array in (last.position["field"], last.gradient["field"], last.momentum):
        assert array.addressable_shards[0].data.size == array.size // 2


def test_a_shard_map_reads_its_data_where_they_lie():
    mesh = mesh_of("Explicit")

    @jax.shard_map(in_specs=(jax.P(), jax.P("space")), out_specs=jax.P())
    def summed(mean, rows):
        assert rows.shape == (200, 3)
        return jax.lax.psum(of_rows(mean, rows), "space")

    with jax.set_mesh(mesh), compiled_programs() as found:
        args = (split(ROWS, mesh, "space"),)
        result = hmckit.sample(0, summed, np.zeros(3), args=args, num_draws=400, progress=False)
    standardised = 20 * (result.draws - ROWS.mean(axis=0))
    error = hmckit.diagnostics.ess(standardised) ** -0.5
    assert (abs(standardised.mean(axis=(0, 1))) < 4 * error).all()
    np.testing.assert_allclose(standardised.std(axis=(0, 1)), 1, atol=0.15)
    assert 0 < max(n for program in found for n in collectives(program)) < ROWS.size / 2


@KINDS
def test_a_problem_knows_its_sharded_leaves(kind):
    start, data = start_and_data(mesh_of(kind), (4, 3))
    origin = origin_for("mams", start, None, {"other": hmckit.constraints.lower_bound(-1)}, ())
    problem = Problem.of(logdensity, origin, hmckit.recipe("mams"), (data,), num_chains=1)
    assert [problem.space.layout.leaf_names()[i] for i in problem.sharded_leaves] == ["field"]


@KINDS
def test_a_metric_is_made_from_sharded_variances(kind):
    variances = {"a": 4.0, "field": split(np.array([9.0, 16.0]), mesh_of(kind), "space")}
    np.testing.assert_array_equal(hmckit.metrics.diagonal(variances).scale, [2, 3, 4])


def test_a_density_that_refuses_an_explicit_split_is_traced_without_it():
    mesh = mesh_of("Explicit")
    splits = origin_for("mams", split(np.zeros(6), mesh, "space"), None, None, ()).space.splits
    traced = trace_density(lambda x: -jnp.sum((x[1:] - x[:-1]) ** 2), np.zeros(6), splits=splits)
    assert traced.bind(traced.constants)(np.arange(6.0)) == -5


@KINDS
def test_an_index_in_sharded_data_is_checked(kind):
    mesh = mesh_of(kind)
    spec = {"out_sharding": jax.NamedSharding(mesh, jax.P("space"))} if kind == "Explicit" else {}

    def grouped(effects, group):
        return -jnp.sum(effects.at[group].get(**spec) ** 2)

    groups = split(np.array([1, 2, 3, 1]), mesh, "space")
    with pytest.raises(IndexError, match="out of range"), jax.set_mesh(mesh):
        hmckit.sample(0, grouped, np.ones(3), args=(groups,))


def test_data_have_one_digest_wherever_they_lie():
    def digest(rows):
        return trace_density(of_rows, np.zeros(3), (rows,)).fingerprint()["data"]

    sharded = split(ROWS, mesh_of("Auto"), "space")
    assert digest(sharded) == digest(ROWS) != digest(sharded + 1)


def test_chains_take_the_axes_that_the_model_leaves():
    mesh = mesh_of("Auto", (2, 1), ("chains", "space"))
    rows = split(ROWS, mesh, "chains")
    density = trace_density(of_rows, np.zeros(3), (rows,))
    assert ModelMesh.of([density], None, mesh).chain_axes == ("space",)
    assert ModelMesh.of([density], None, None).chain_axes == ()
    assert ModelMesh.of([trace_density(of_rows, np.zeros(3), (ROWS,))], None, mesh) is None
    with pytest.warns(hmckit.SamplingWarning, match="mesh= is not used"):
        assert ModelMesh.of([density], None, mesh_of("Auto")).chain_axes == ()


@pytest.mark.slow
def test_tune_returns_states_that_lie_as_the_starts_did():
    mesh = mesh_of("Explicit")
    starts, data = start_and_data(mesh, (128, 128), chains=(1,))

    def density(position):
        return logdensity(position, data)

    with compiled_programs() as found:
        states, params, _ = hmckit.tune(KEY, density, starts, "mclmc", num_warmup=300)
    # The warm-up follows about a thousand coordinates, whatever the size of the field.
    assert max(collectives(found[0])) < data.size / 2
    assert states.position["field"].sharding.is_equivalent_to(starts["field"].sharding, 3)
    assert not params.metric.scale.sharding.is_fully_replicated
    residuals = np.asarray(states.position["field"][0]) - np.asarray(data) / 2
    assert residuals.var() == pytest.approx(0.5, rel=0.05)  # 4.5 standard errors
    one = jax.tree.map(lambda x: x[0], states)
    moved, info = hmckit.mclmc(density).step(KEY, one, params)
    assert not info.diverged and moved.position["level"] != one.position["level"]


# Each host has two devices. The field is split between the hosts, and the chains within each.
HOST = """
import sys, warnings
import jax, numpy as np
jax.config.update("jax_cpu_collectives_implementation", "gloo")
jax.distributed.initialize("127.0.0.1:7412", 2, int(sys.argv[1]))
import hmckit
from benchmarks.sharded import collectives, compiled_programs, logdensity
from hmckit.tracing import trace_density
warnings.simplefilter("ignore", hmckit.SamplingWarning)

types = (jax.sharding.AxisType.Explicit,) * 2
mesh = jax.sharding.Mesh(np.reshape(jax.devices(), (2, 2)), ("space", "chains"), axis_types=types)
whole = np.random.default_rng(0).normal(0, 2**0.5, (66, 63)).astype(np.float32)
sharding = jax.NamedSharding(mesh, jax.P("space"))
data = jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])
start = {"a": 0.0, "field": data / 2, "level": 0.0, "other": 0.0}

def density(position, data):
    return logdensity(position, data) - 0.5 * position["a"] ** 2

def digest(data):
    return trace_density(lambda x: (x * data).sum(), 0.0).fingerprint()["data"]
assert digest(data) == digest(whole)

def run(num_draws, folder):
    return hmckit.sample(
        0, density, start, args=(data,), sampler="mclmc", num_chains=2, num_warmup=80,
        num_draws=num_draws, mesh=mesh, checkpoint=folder, progress=False,
    )

with compiled_programs() as found:
    unbroken = run(6, None)
assert max(collectives(found[-1])) < 100  # the program that draws
run(3, "shared")
resumed = run(6, "shared")
jax.tree.map(np.testing.assert_array_equal, resumed.draws, unbroken.draws)
residuals = resumed.draws["field"][:, -1] - whole / 2
np.testing.assert_allclose(residuals.var(axis=(1, 2)), 0.5, rtol=0.1)  # 4.5 standard errors
assert abs(np.corrcoef(residuals.reshape(2, -1))[0, 1]) < 0.07  # as many, if they are independent
"""


@pytest.mark.slow
def test_two_hosts_share_a_field_and_its_chains_and_resume(tmp_path):
    isolated = ["unshare", "--map-root-user", "--net"]
    if not (shutil.which("unshare") and subprocess.run([*isolated, "true"]).returncode == 0):
        pytest.skip("needs a network namespace of its own")
    environment = {"JAX_PLATFORMS": "cpu", "PATH": "/usr/bin:/bin", "PYTHONPATH": str(ROOT)}
    environment["XLA_FLAGS"] = os.environ["XLA_FLAGS"]
    environment["JAX_COMPILATION_CACHE_DIR"] = os.environ["HMCKIT_TEST_CACHE"]
    command = [*isolated, sys.executable, "-c", LAUNCH, HOST]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
