"""Run as a script: an estimate, its gradient and an optimisation, with and without a mesh."""

import json
import sys

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[2]}",
        num_processes=2,
        process_id=int(sys.argv[3]),
        cluster_detection_method="deactivate",
        coordinator_bind_address=f"127.0.0.1:{sys.argv[2]}",
        initialization_timeout=120,
    )

import jax.numpy as jnp  # noqa: E402
import numpy as np  # noqa: E402

import probjax as pj  # noqa: E402

event = pj.Event(
    lambda x, load: jnp.sqrt(x**2 - 100 * load**2), pj.Gaussian([4.0, 3.0], std=0.5), lower=40.0
)
key, x = jax.random.key(0), np.array([50.0, 50.0])
estimator = pj.MarginKDE(10_000)
mesh = jax.make_mesh((jax.device_count(),), ("any",)) if len(sys.argv) > 2 else pj.all_devices()


def probability(x):
    return pj.probability(event, x, estimator, key=key, mesh=mesh).value


value, slope = jax.jit(jax.value_and_grad(probability))(x)
constraint = pj.ChanceConstraint(event, 0.9)
solution = pj.minimize(jnp.sum, x, constraint, key=key, estimator=estimator, mesh=mesh)
check = pj.verify(event, x, key=key, samples=10_000, mesh=mesh)
# Here the outputs are simulated once, and kept on every device.
limited = pj.Event(lambda x, load: load, event.distribution, upper=lambda x: x[::-1])
constraint = pj.ChanceConstraint(limited, 0.9)
limits = pj.minimize(jnp.sum, x / 9, constraint, key=key, estimator=estimator, mesh=mesh).x
found = value, slope, solution.x, check.value, limits
numbers = np.concatenate([np.ravel(each) for each in found])
print(json.dumps([jax.device_count(), str(solution.status), numbers.tolist()]))
