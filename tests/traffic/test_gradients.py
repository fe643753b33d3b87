import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from alvi_jax.traffic import assign
from alvi_jax.traffic._cycles import independent_rows
from benchmarks.traffic import read

from .networks import LINKS, braess, grid, small

GAP = 1e-13


def central(fn, x, direction, step=1e-4):
    return (fn(x + step * direction) - fn(x - step * direction)) / (2 * step)


def flows_of(network, name, **options):
    return lambda x: assign(network.replace(**{name: x}), GAP, **options).link_flows


def toll_response(network, link):
    """How the link flows change with one link's toll."""
    return jax.jvp(flows_of(network, "tolls"), (network.tolls,), (np.eye(LINKS)[link],))[1]


@pytest.mark.parametrize("objective", ["user", "system"])
@pytest.mark.parametrize("name", ["tolls", "capacity", "demand"])
def test_link_flows_match_finite_differences(name, objective):
    network = grid()
    fn, x = flows_of(network, name, objective=objective), getattr(network, name)
    direction = np.random.default_rng(0).normal(size=x.size)
    found = jax.jvp(fn, (x,), (direction,))[1]
    np.testing.assert_allclose(found, central(fn, x, direction), atol=1e-6)


def total_time(x, network):
    changed = network.replace(tolls=x[0], capacity=x[1], demand=x[2])
    return assign(changed, GAP).total_time


def test_total_time_matches_finite_differences_in_both_precisions():
    network, rng = grid(), np.random.default_rng(1)
    x = network.tolls, network.capacity, network.demand
    gradient = jax.grad(total_time)(x, network)
    for index, part in enumerate(gradient):
        direction = rng.normal(size=part.size)

        def along(value, index=index):
            return total_time((*x[:index], value, *x[index + 1 :]), network)

        assert part @ direction == pytest.approx(central(along, x[index], direction), rel=1e-5)
    # The same times, written with a coefficient that float32 cannot hold.
    with jax.enable_x64(False):
        single = jax.grad(total_time)((x[0], 1e-15 * x[1], x[2]), network.replace(b=0.15e-60))
    for found, expected, unit in zip(single, gradient, (1, 1e-15, 1), strict=True):
        assert found.dtype == np.float32
        np.testing.assert_allclose(unit * np.asarray(found), expected, rtol=1e-3, atol=1e-3)


def test_two_choices_in_series_respond_separately():
    # Two of the four paths can carry this equilibrium, but they alone would tie the choices.
    network = small([(1, 2, 1, 1)] * 2 + [(2, 3, 1, 1)] * 2, [(1, 3, 4)])
    np.testing.assert_allclose(toll_response(network, 0)[:4], [-0.5, 0.5, 0, 0], atol=1e-10)


def test_a_tied_route_counts_even_if_the_solve_left_it_empty():
    # Each origin starts on a road of its own, which is already an equilibrium.
    links = [(3, 5, 1, 1), (4, 5, 1, 1), (1, 3, 1, 0), (2, 4, 1, 0), (1, 4, 1, 0), (2, 3, 1, 0)]
    network = small(links, [(1, 5, 2), (2, 5, 2), (3, 5, 1), (4, 5, 1)])
    np.testing.assert_allclose(toll_response(network, 0)[:2], [-0.5, 0.5], atol=1e-10)


def test_a_toll_on_an_unused_or_unavoidable_link_moves_nothing():
    network = small([(1, 2, 1, 1), (2, 3, 1, 1), (2, 3, 50, 1)], [(1, 3, 4)])
    assert not np.any(toll_response(network, 0)) and not np.any(toll_response(network, 2))


def test_demand_that_is_zero_has_its_one_sided_derivative():
    links = [(1, 2, 1, 0), (2, 3, 1, 1), (2, 3, 1, 3)]
    network = small(links, [(2, 3, 4), (1, 3, 0), (3, 1, 0), (2, 2, 1)])
    found = jax.jvp(flows_of(network, "demand"), (network.demand,), (np.array([0.0, 1, 1, 1]),))[1]
    np.testing.assert_allclose(found[:3], [1, 0.75, 0.25], atol=1e-10)


def test_second_derivative_on_braess():
    def total(toll):
        return assign(braess().replace(tolls=toll * np.eye(LINKS)[3]), GAP).total_time

    def slope(toll):
        return jax.jvp(total, (toll,), (1.0,))[1]

    # The bridge carries c = 2 - 2 toll / 13, and the total time is 498 + 14 c + 6.5 c².
    np.testing.assert_allclose(jax.jvp(slope, (0.0,), (1.0,)), [-80 / 13, 4 / 13], rtol=1e-7)


def test_asymmetric_times_are_differentiable_in_args_and_closures():
    network = small([(1, 2, 1, 0)] * 2, [(1, 2, 6)])

    def first_flow(weights):
        def times(flows, own):
            return (1 + 2 * flows).at[0].add(own * flows[0] + weights[1] * flows[1])

        return assign(network, GAP, link_times=times, args=weights[0]).link_flows[0]

    # (2 + s) a + t b = 2 b with a + b = 6 gives a = 6 (2 - t) / (4 + s - t).
    np.testing.assert_allclose(jax.grad(first_flow)(jnp.ones(2)), [-6 / 16, -18 / 16], rtol=1e-8)


def test_od_costs_match_finite_differences_from_a_warm_start():
    network, rng = grid(), np.random.default_rng(2)
    network = network.replace(demand=network.demand * (np.arange(12) != 3))
    weights, earlier = rng.normal(size=12), assign(network)

    def loss(x):
        changed = network.replace(tolls=x, demand=network.demand * (1 + x[:12]))
        result = assign(changed, GAP, warm_start=earlier)
        return weights @ result.od_costs, result

    gradient, earlier = jax.grad(loss, has_aux=True)(network.tolls)
    direction = rng.normal(size=LINKS)
    expected = central(lambda x: loss(x)[0], network.tolls, direction)
    assert gradient @ direction == pytest.approx(expected, rel=1e-6)


def test_a_loose_gap_gives_its_own_value_but_the_exact_derivative():
    network, direction = grid(), np.random.default_rng(3).normal(size=LINKS)

    def loose(tolls):
        return assign(network.replace(tolls=tolls), 0.1).link_flows

    flows, change = jax.jvp(loose, (network.tolls,), (direction,))
    np.testing.assert_array_equal(flows, loose(network.tolls))
    expected = central(flows_of(network, "tolls"), network.tolls, direction)
    np.testing.assert_allclose(change, expected, atol=1e-6)


def test_flows_that_jump_have_no_derivative_but_the_others_do():
    network = small([(1, 2, 1, 0)] * 2 + [(2, 3, 1, 1)] * 2, [(1, 3, 4)])

    def gradient(link, **options):
        return jax.grad(lambda x: flows_of(network, "tolls", **options)(x)[link])(network.tolls)

    for call in (lambda: toll_response(network, 0), lambda: gradient(0)):
        with pytest.raises(eqx.EquinoxRuntimeError, match="not unique, and jump"):
            call()
    assert np.isnan(gradient(0, throw=False)[:2]).all()
    np.testing.assert_allclose(gradient(2)[:4], [0, 0, -0.5, 0.5], atol=1e-10)
    np.testing.assert_allclose(toll_response(network, 2)[:4], [0, 0, -0.5, 0.5], atol=1e-10)


def test_classes_that_share_roads_have_a_derivative_of_their_total():
    def times(flows, _):  # links 0 and 2 are one road, and 1 and 3 the other
        return 1 + jnp.zeros(LINKS).at[:4].set(jnp.tile(flows[:2] + flows[2:4], 2))

    network = small([(1, 2, 1, 0)] * 2 + [(3, 4, 1, 0)] * 2, [(1, 2, 3), (3, 4, 5)])
    fn, first_road = flows_of(network, "tolls", link_times=times), np.eye(LINKS)[[0, 2]].sum(0)
    assert jax.jvp(fn, (network.tolls,), (first_road,))[1] @ first_road == pytest.approx(-0.5)


@pytest.mark.slow
def test_an_equilibrium_that_cannot_be_found_has_no_derivative():
    def jump(flows, _):
        return jnp.where(flows > 2, 5.0, 1.0) + jnp.arange(LINKS, dtype=float)

    def total(tolls, times, throw):
        network = small([(1, 2, 1, 0)] * 2, [(1, 2, 3)], tolls=tolls)
        return assign(network, 0.9, link_times=times, throw=throw).total_time

    with pytest.raises(eqx.EquinoxRuntimeError, match="cannot be differentiated"):
        jax.grad(total)(0.0, jump, True)
    assert np.isnan(jax.grad(total)(0.0, lambda flows, _: flows * jnp.nan, False))


def test_without_jit_and_as_a_batch():
    def flows(toll):
        network = braess().replace(tolls=toll * np.eye(LINKS)[3])
        return assign(network, link_times=lambda v, _: braess().link_times(v)).link_flows[3]

    with jax.disable_jit():
        assert flows(0.0) == pytest.approx(2) and jax.jacfwd(flows)(0.0) == pytest.approx(-2 / 13)


def test_the_basis_is_independent_over_the_reals():
    # These three rows sum to zero modulo 2, and the fourth is a combination of them.
    cycles = sparse.csr_array([[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 0, -1]])
    assert independent_rows(cycles).tolist() == [0, 1, 2]


def test_jit_and_vmap_are_refused_with_advice():
    fn = flows_of(braess(), "tolls")
    for call in (
        lambda: jax.jit(fn)(np.zeros(LINKS)),
        lambda: jax.vmap(fn)(np.zeros((2, LINKS))),
        jax.jit(lambda: assign(braess()).total_time),
    ):
        with pytest.raises(TypeError, match="Python loop"):
            call()


def test_toll_gradient_on_sioux_falls(public_data):
    network = read(public_data / "tntp" / "SiouxFalls")[0]

    def total(tolls, gap=GAP):
        return assign(network.replace(tolls=tolls), gap).total_time

    direction = np.random.default_rng(0).normal(size=network.tolls.size)
    expected = central(total, network.tolls, direction, step=1e-3)
    assert jax.grad(total)(network.tolls, 1e-8) @ direction == pytest.approx(expected, rel=1e-4)
