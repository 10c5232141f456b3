import equinox as eqx
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

from probjax.errors import InputError
from probjax.water import Response, Transport


def random_network(seed, size=7, flows=False):
    rng = np.random.default_rng(seed)
    graph = nx.MultiDiGraph()
    for end in range(1, size):
        for start in rng.integers(0, end, rng.integers(1, 3)):
            length, speed, decay, flow = rng.uniform([0.5, 0.7, 0, 1], [1.5, 2, 0.4, 3])
            extra = {"flow": flow} if flows else {}
            graph.add_edge(int(start), end, length=length, speed=speed, decay=decay, **extra)
    return graph


def ladder(diamonds):
    delays = np.random.default_rng(0).uniform(0.1, 0.4, (diamonds, 2))
    graph = nx.MultiDiGraph()
    for index, pair in enumerate(delays):
        for side, delay in enumerate(pair):
            graph.add_edge(index, (index, side), length=delay / 2)
            graph.add_edge((index, side), index + 1, length=delay / 2)
    return graph, delays


SOURCES = {0: lambda t: 2 + jnp.sin(2 * t), 2: lambda t: t / (1 + t)}


def initial(x):
    return 1 + jnp.cos(x)


def test_equation_and_its_initial_and_coupling_conditions():
    graph = random_network(0, size=5)
    model = Transport(graph)
    times = jnp.array([0.13, 0.71, 1.37, 2.9, 6.1])

    @jax.jit
    def measure():
        found = {}
        for edge in model.edges:

            def value(t, x, edge=edge):
                return model.along(edge, t, x, SOURCES, initial)

            x = graph.edges[edge]["length"] * jnp.array([0.0, 0.4, 1.0])
            grid = jnp.meshgrid(jnp.append(times, 0), x, indexing="ij")
            one, zero = jnp.ones((6, 3)), jnp.zeros((6, 3))
            r, slope = jax.linearize(value, *grid)
            found[edge] = r, slope(one, zero), slope(zero, one)
        return found, model(times, SOURCES, initial, nodes=range(5))

    found, at_nodes = measure()
    for edge, (r, r_t, r_x) in found.items():
        data = graph.edges[edge]
        np.testing.assert_allclose(r_t + data["speed"] * r_x, -data["decay"] * r, atol=1e-12)
        np.testing.assert_allclose(r[-1, 1], initial(0.4 * data["length"]))
        np.testing.assert_allclose(r[:-1, 0], at_nodes[:, edge[0]] / graph.out_degree[edge[0]])
    for node in graph:
        arriving = sum(found[edge][0][:-1, 2] for edge in graph.in_edges(node, keys=True))
        fed = SOURCES[node](times) if node in SOURCES else 0
        np.testing.assert_allclose(at_nodes[:, node], arriving + fed)


def upwind(graph, source, horizon, cells):
    edges = list(graph.edges)
    length, speed, decay, flow = (
        np.array([graph.edges[edge].get(key, np.nan) for edge in edges])
        for key in ("length", "speed", "decay", "flow")
    )
    start, end = np.array(edges).T[:2]
    mixes = not np.isnan(flow).any()
    weight = flow / np.bincount(end, flow)[end] if mixes else 1
    share = 1 if mixes else 1 / np.bincount(start)[start]
    steps = int(np.ceil(horizon * (speed * cells / length).max()))
    dt = horizon / steps
    r = np.sin(np.pi * np.arange(cells + 1) / cells)[None] ** 2 * np.ones((len(edges), 1))
    for step in range(1, steps + 1):
        r[:, 1:] -= dt * (
            (speed * cells / length)[:, None] * np.diff(r) + decay[:, None] * r[:, 1:]
        )
        nodes = np.bincount(end, weight * r[:, -1], len(graph))
        nodes[0] += source(step * dt)
        r[:, 0] = share * nodes[start]
    return nodes


@pytest.mark.parametrize(("seed", "flows"), [(1, False), (2, False), (3, True)])
def test_an_upwind_scheme_converges_to_it(seed, flows):
    graph = random_network(seed, flows=flows)
    humps = {
        edge: lambda x, length=length: jnp.sin(jnp.pi * x / length) ** 2
        for edge, length in nx.get_edge_attributes(graph, "length").items()
    }
    model = Transport(graph)
    ours = jax.jit(lambda: model(1.7, {0: lambda t: jnp.sin(t) ** 2}, humps, nodes=range(7)))()
    coarse, fine = (
        np.abs(upwind(graph, lambda t: np.sin(t) ** 2, 1.7, cells) - ours).max()
        for cells in (300, 2400)
    )
    assert fine < 0.01
    assert fine < coarse / 2


def test_chain_theorem():
    """In the paper's terms: edge k joins node k + 1 to node k, and d and m are negative."""
    length, d, m = np.array([[1.0, 0.7, 1.3], [-2.0, -0.5, -1.1], [-0.1, -0.4, -0.2]])
    b = [lambda t, k=k: 2 + jnp.sin((k + 1) * t) for k in range(3)]
    r0 = [lambda x, k=k: 1 + k + x**2 for k in range(3)]

    def theorem(k, t, x):
        total = 0.0
        for i in range(k, 3):
            shift, before = (length / d)[k : i + 1].sum(), (length / d)[k:i]
            if t - x / d[k] + shift < 0:
                power = m[i] * t - (m[i] - m[k]) * x / d[k] + ((m[i] - m[k:i]) * before).sum()
                return total + np.exp(power) * r0[i](d[i] * (x / d[k] - t - before.sum()))
            power = m[k] * x / d[k] - (m * length / d)[k : i + 1].sum()
            total += np.exp(power) * b[i](t - x / d[k] + shift)
        return total

    model = Transport(nx.DiGraph([(1, 0), (2, 1), (3, 2)]), length=length, speed=-d, decay=-m)
    sources = {k + 1: b[k] for k in range(3)}
    start = {(k + 1, k): lambda x, k=k: r0[k](length[k] - x) for k in range(3)}
    times = np.linspace(0.05, 4, 12)
    for k in range(3):
        ours = eqx.filter_jit(model.along)((k + 1, k), times, length[k] - 0.3, sources, start)
        np.testing.assert_allclose(ours, [theorem(k, t, 0.3) for t in times], rtol=1e-12)


def test_bounds_of_the_papers_water_network():
    edges = [(10, 8), (9, 8), (8, 7), (7, 4), (7, 3), (6, 3), (3, 2), (4, 5), (2, 1), (1, 0)]
    graph = nx.DiGraph(edges)
    model = Transport(graph, length=1.0, speed=1.0, decay=0.1)
    sources = {
        6: lambda t: jnp.sin(t) + 5,
        9: lambda t: jnp.abs(t - 3) / 4 + 2,
        10: lambda t: 1 / ((t - 1) ** 2 + 0.5) + 3,
    }
    inlet = {}
    for node in nx.topological_sort(graph):
        value = sum(inlet[edge] for edge in graph.in_edges(node)) * np.exp(-0.1)
        value += float(sources[node](0.0)) if node in sources else 0
        inlet |= dict.fromkeys(graph.out_edges(node), value / max(graph.out_degree[node], 1))
    start = {edge: lambda x, c=c: c * jnp.exp(-0.1 * x) for edge, c in inlet.items()}
    values = jax.jit(lambda: model(jnp.linspace(0, 10, 101), sources, start, nodes=[0, 1, 5]))()
    assert model.exact
    np.testing.assert_allclose(values.max(axis=0), [5.7824, 6.3905, 2.5137], atol=5e-5)


def test_a_billion_paths_match_the_transfer_function():
    graph, delays = ladder(30)
    times = jnp.linspace(12, 15, 7)

    def outlet(decay):
        model = Transport(graph, speed=1.0, decay=decay)
        assert not model.exact
        return model(times, {0: lambda t: jnp.sin(2 * t)}, nodes=[30])[:, 0]

    def closed_form(decay):
        return (jnp.exp(-(decay + 2j) * delays).mean(axis=1).prod() * jnp.exp(2j * times)).imag

    ours = jax.jit(lambda: jax.jvp(outlet, (0.05,), (1.0,)))()
    value, slope = jax.jvp(closed_form, (0.05,), (1.0,))
    np.testing.assert_allclose(ours[0], value, atol=5e-6)
    np.testing.assert_allclose(ours[1], slope, atol=5e-5)


def test_interpolated_start_up_is_close_to_the_exact_one():
    graph, _ = ladder(7)
    times = jnp.linspace(0, 3, 50)
    models = [Transport(graph, speed=1.0, max_paths=most) for most in (1000, 0)]
    assert [model.exact for model in models] == [True, False]
    exact, close = jax.jit(lambda: [m(times, {0: jnp.cos}, 0.5, nodes=[7]) for m in models])()
    assert np.abs(exact - close).mean() < 1e-3


def test_gradients_in_every_parameter_match_differences():
    graph = random_network(4, size=5, flows=True)

    @jax.jit
    def total(arguments):
        model, height, level = arguments
        values = model(jnp.array([0.4, 1.9, 5.0]), {0: lambda t: height * jnp.cos(t)}, initial)
        return (values**2).sum() + model(0.3, {}, lambda x: level * x).sum()

    point = (Transport(graph), jnp.array(1.3), jnp.array(0.7))
    leaves, shape = jax.tree.flatten(point)
    for index, slope in enumerate(jax.tree.leaves(jax.jit(jax.grad(total))(point))):
        step = 1e-6 * np.random.default_rng(index).normal(size=slope.shape)
        up, down = (
            total(shape.unflatten([*leaves[:index], leaves[index] + s, *leaves[index + 1 :]]))
            for s in (step, -step)
        )
        np.testing.assert_allclose((slope * step).sum(), (up - down) / 2, rtol=1e-5)


def test_a_batch_is_one_matrix_product():
    model, times = Transport(random_network(5)), jnp.linspace(0, 4, 9)

    def simulate(a):
        sources = {n: lambda t, n=n: 1 + a[n] @ jnp.sin(t * jnp.arange(1, 4)) for n in (0, 1)}
        return model(times, sources, initial, nodes=[5, 6])

    response = Response.of(simulate, (2, 3))
    batch = np.random.default_rng(0).normal(size=(4, 2, 3))
    np.testing.assert_allclose(jax.vmap(response)(batch), jax.jit(jax.vmap(simulate))(batch))
    np.testing.assert_allclose(
        response.offset + response.matrix @ batch[0].ravel(),
        response.given(batch[0, 1])(batch[0, 0]),
    )
    assert str(jax.make_jaxpr(jax.vmap(response))(batch)).count("dot_general") == 1
    with pytest.raises(InputError, match="not affine"):
        Response.of(lambda a: a**2, 3)


def test_bad_input_is_named():
    pipe = nx.DiGraph([("a", "b")])
    with pytest.raises(InputError, match="no cycle"):
        Transport(nx.DiGraph([(0, 1), (1, 0)]), length=1.0, speed=1.0)
    with pytest.raises(InputError, match="has no speed"):
        Transport(pipe, length=1.0)
    with pytest.raises(InputError, match="along the flow"):
        Transport(pipe, length=1.0, speed=-5.0)
    model = Transport(pipe, length=1.0, speed=1.0)
    with pytest.raises(InputError, match="Unknown node 'c'"):
        model(1.0, {"c": 1.0})
    outside = jax.jit(lambda t, x: model.along(("a", "b"), t, x, {"a": 1.0}))
    assert np.isnan(outside(np.array([-1.0, 1.0]), np.array([0.5, 2.0]))).all()
