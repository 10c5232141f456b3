"""One test for each use of an internal interface of JAX or Equinox."""

import pickle
import re
import runpy
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.interpreters.partial_eval
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from probjax import unstable


@pytest.mark.parametrize("transform", [jax.jit, jax.grad, jax.vmap])
def test_a_transformation_is_noticed(transform):
    seen = []

    def look(x):
        seen.append((unstable.is_traced(x), unstable.is_outermost()))
        return x.sum()

    look(jnp.ones(1))
    transform(look)(jnp.ones(1))
    assert seen == [(False, True), (True, False)]


def test_any_in_batch():
    anywhere = jax.vmap(unstable.any_in_batch, out_axes=None)
    assert anywhere(jnp.array([False, True])) and not anywhere(jnp.array([False, False]))


def test_an_unfused_call_survives_compilation():
    compiled = jax.jit(lambda x: 2 * unstable.unfused(jnp.sin, x + 1)).lower(np.ones(3)).compile()
    assert 'inlineable="false"' in compiled.as_text()
    assert_allclose(compiled(np.ones(3)), 2 * np.sin(2))


def test_a_trace_has_its_constants_and_knows_what_it_reads():
    weights = jnp.arange(3.0)
    program = unstable.trace(lambda x, y: (y + 1, weights * x)[1], 2.0, 5.0)
    assert (program.shapes, program.reads) == ([(3,)], [True, False])
    assert_array_equal(program.run([2 * program.constants[0]], 2.0, 5.0)[0], [0, 4, 8])


def test_a_function_with_one_mode_of_differentiation_is_noticed():
    def halved(x):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    backwards = jax.custom_vjp(lambda x: x)
    backwards.defvjp(lambda x: (x, None), lambda _, bar: (bar,))
    assert unstable.only_mode(jax.jit(halved), 5.0) == "forward"
    assert unstable.only_mode(backwards, 5.0) == "reverse"
    assert unstable.only_mode(lambda x: x * halved(jax.lax.stop_gradient(x)), 5.0) is None


def test_a_linear_primitive():
    roll = unstable.linear_primitive(
        "roll",
        lambda x, operator: jnp.roll(x, operator, 0),
        shape=lambda x, shift: x.shape,
        transpose=lambda shift: -shift,
        batch=lambda x, axis, shift: (roll(jnp.moveaxis(x, axis, 1), shift), 1),
    )
    assert_array_equal(roll(jnp.arange(3.0), 1), [2, 0, 1])
    jacobian = jax.jit(jax.jacrev(lambda x: roll(x, 1)))(jnp.ones(3))
    assert_array_equal(jacobian, np.roll(np.eye(3), 1, 0))


def test_a_call_primitive_follows_its_rules_and_drops_unused_results():
    bind = unstable.call_primitive("waves")

    @dataclass(frozen=True)
    class Waves:
        functions: tuple

        def run(self, x):
            return [function(x) for function in self.functions]

        differentiable = run

        def shapes(self, x):
            return [x] * len(self.functions)

        def batch(self, arguments, axes):
            return bind(self, arguments), [axes[0]] * len(self.functions)

        def keeping(self, used):
            return Waves(tuple(f for f, wanted in zip(self.functions, used, strict=True) if wanted))

    def sine(x):
        return bind(Waves((jnp.sin, jnp.tanh)), [x])[0]

    x = jnp.arange(3.0)
    assert_allclose(jax.jit(jax.vmap(sine))(x), np.sin(x))
    assert_allclose(jax.vmap(jax.grad(sine))(x), np.cos(x))
    assert "tanh" not in jax.jit(sine).lower(x).as_text()


def test_compiled_code_survives_pickling():
    lowered = jax.jit(lambda x: [jnp.linalg.cholesky(x)]).lower(np.eye(2))
    kept = pickle.dumps(unstable.to_bytes(unstable.compile_uncached(lowered)))
    assert_allclose(unstable.from_bytes(pickle.loads(kept))(4 * np.eye(2))[0], 2 * np.eye(2))
    assert unstable.devices_digest() == unstable.devices_digest()


def test_a_mesh_is_forgotten():
    everywhere = jax.NamedSharding(jax.sharding.Mesh(jax.devices(), "all"), jax.P())

    def square(x):
        placed = jax.lax.with_sharding_constraint(x, everywhere)
        assert jax.typeof(unstable.without_mesh(placed)).sharding.mesh.empty
        return unstable.without_mesh(placed) ** 2

    assert_allclose(jax.jit(jax.vmap(jax.grad(square)))(jnp.arange(3.0)), [0, 2, 4])


def test_a_version_that_lacks_an_interface_is_named(monkeypatch):
    monkeypatch.delattr(jax.interpreters.partial_eval, "dce_rules")
    with pytest.raises(ImportError, match=f"jax {jax.__version__}.*dce_rules.*pip install"):
        runpy.run_path(unstable.__file__)


def test_no_other_module_uses_an_internal_interface():
    internal = re.compile(r"jax\.(core|extend|interpreters|experimental|_src)\b|equinox\.internal")
    package = Path(unstable.__file__).parent
    users = {path.name for path in package.rglob("*.py") if internal.search(path.read_text())}
    assert users == {"unstable.py"}
