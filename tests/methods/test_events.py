"""Events, forcing and derived starts, against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from support import states_of

import ensemble as en
from ensemble import Event, Status

pytestmark = pytest.mark.also_opencl


def logistic(events, **params):
    return en.Model(lambda t, u, p: u.x * (1 - u.x), {"x": 0.5}, params, events=events)


def counter(**events):
    return en.Model(lambda t, u, p: 0.0, {"x": 0.0}, {"a": 1.0, "T": 2.0}, events=events)


def add(amount):
    return lambda t, u, p: {"x": u.x + amount}


def test_a_pulsed_harvest_settles_or_exterminates(backend):
    pulse = Event(every=1, do=lambda t, u, p: {"x": (1 - p.h) * u.x})
    h = np.array([0.3, 1 - 1 / np.e - 0.02, 1 - 1 / np.e + 0.02])
    result = en.simulate(
        logistic({"pulse": pulse}, h=0.3), en.grid(h=h), t=600.0, rtol=1e-12, backend=backend
    )
    assert float(result.x[0]) == pytest.approx(0.525406987939, abs=1e-11)
    np.testing.assert_allclose(result.x[1], ((1 - h[1]) * np.e - 1) / (np.e - 1), rtol=1e-9)
    assert result.x[2] < 1e-14
    assert (result.pulse_count == 600).all() and (result.pulse_time == 1).all()


def test_a_reset_at_a_threshold_has_its_period(backend):
    model = logistic({"cull": Event(when=lambda t, u, p: u.x > 0.8, do=lambda t, u, p: {"x": 0.4})})
    end = np.log(4) + 100 * np.log(6) + np.log(1.5)  # From 0.4 it takes ln 1.5 to reach 0.5.
    result = en.simulate(model, t=end, rtol=1e-10, backend=backend)
    assert int(result.cull_count) == 101
    assert (float(result.cull_time), float(result.x)) == pytest.approx((np.log(4), 0.5), rel=1e-8)


@pytest.mark.parametrize("solver", ["tsit5", "dopri8"])
def test_all_three_roots_of_a_cubic_are_found(solver):
    def note(t, u, p):
        return {"total": u.total + t, "last": t}

    events = {
        "up": Event(when=lambda t, u, p: u.y > 0, do=note),
        "down": Event(when=lambda t, u, p: u.y < 0, do=note),
    }
    states = {"y": -120.0, "total": 0.0, "last": 0.0}
    model = en.Model(
        lambda t, u, p: (3 * t**2 + 12 * t - 4, 0, 0), states, None, False, events=events
    )
    result = en.simulate(model, t0=-8, t=4.0, solver=solver)
    assert (int(result.up_count), int(result.down_count)) == (2, 1)
    found = [result.up_time, result.down_time, result["last"], result.total]
    np.testing.assert_allclose(found, [-6, -2, 2, -6], rtol=1e-7)


@pytest.mark.parametrize(
    ("timing", "times"),
    [
        ({"at": [7, 3, 0.5, 3, 99]}, [3, 3, 7]),
        ({"at": 1}, [1]),
        ({"at": ["a", "T", 2]}, [1, 2, 2]),
        ({"every": "T"}, [3, 5, 7]),
        ({"at": [-0.5, "T"], "every": 3}, [2, 2.5, 5, 5.5]),
    ],
    ids=str,
)
def test_times_and_periods(timing, times):
    t = np.arange(1, 7.1, 0.5)
    result = en.simulate(counter(dose=Event(**timing, do=add(1))), t0=1, t=t)
    assert result.x.values.tolist() == [sum(x <= end for x in times) for end in t]
    assert (int(result.dose_count), float(result.dose_time)) == (len(times), times[0])


@pytest.mark.parametrize("t0", [0.0, 0.7, 1990.0])
def test_a_saved_time_that_differs_by_rounding_shows_the_state_after(t0):
    t = np.round(t0 + np.arange(301) / 10, 1)
    result = en.simulate(counter(dose=Event(every=0.1, do=add(1))), t0=t0, t=t)
    assert result.x.values.tolist() == list(range(301))


def test_events_at_one_instant_keep_their_order_and_set_each_other_off():
    model = counter(
        first=Event(at=2, do=add(3)),
        second=Event(every="T", do=lambda t, u, p: {"x": 2 * u.x}),
        overflow=Event(when=lambda t, u, p: u.x > 10, do=add(-10)),
    )
    result = en.simulate(model, t=[2.0, 4.0])
    assert result.x.values.tolist() == [6, 2] and float(result.overflow_time) == 4


def test_an_event_fires_although_another_at_that_instant_undoes_its_condition():
    events = {
        "a": Event(when=lambda t, u, p: u.x > 0.7, do=lambda t, u, p: {"y": 0}),
        "b": Event(when=lambda t, u, p: u.y > 0.7, do=lambda t, u, p: {"x": 0}),
    }
    result = en.simulate(en.Model(lambda t, u, p: (1, 1), {"x": 0, "y": 0}, events=events), t=1.0)
    np.testing.assert_allclose(states_of(result), 0.3)


def test_a_stopped_member_keeps_its_last_state(backend):
    collapse = Event(when=lambda t, u, p: u.x < 0.25, stop=True)
    model = en.Model(
        lambda t, u, p: -p.k * u.x, {"x": 1.0}, {"k": 1}, events={"collapse": collapse}
    )
    space, ended = en.grid(k=[0.1, 1]), np.log(4)
    final = en.simulate(model, space, t=3.0, backend=backend)
    np.testing.assert_allclose(final.x, [np.exp(-0.3), 0.25], rtol=1e-6)
    np.testing.assert_allclose(final.collapse_time, [np.nan, ended], rtol=1e-6)
    np.testing.assert_allclose(final.time_reached, [3, ended], rtol=1e-6)
    series = en.simulate(model, space, t=[1.0, 1.39, 3.0], backend=backend)
    np.testing.assert_allclose(series.x[1], [np.exp(-1), np.nan, np.nan], rtol=1e-6)
    assert (final.status == 0).all() and (series.status == 0).all()


def test_a_time_saved_at_a_stop_has_its_state():
    result = en.simulate(counter(end=Event(at=0.3, do=add(1), stop=True)), t=np.arange(5) * 0.1)
    np.testing.assert_array_equal(result.x, [0, 0, 0, 1, np.nan])


@pytest.mark.parametrize("floor", [0.0, 1.0])
def test_a_bouncing_ball_is_followed_until_its_bounces_pile_up(floor):
    bounce = Event(when=lambda t, u, p: u.z < floor, do=lambda t, u, p: {"v": -p.e * u.v})
    model = en.Model(
        lambda t, u, p: (u.v, -2.0),
        {"z": floor + 1, "v": 0},
        {"e": 0.5},
        False,
        events={"b": bounce},
    )
    early = en.simulate(model, t=2.25)  # Bounces at 1 and 2, and the top of the next flight.
    np.testing.assert_allclose(states_of(early), [floor + 1 / 16, 0], atol=1e-7)
    e = np.array([0.01, 0.5, 0.95])
    with pytest.warns(en.EnsembleWarning, match="3 events_pile_up"):
        result = en.simulate(model, en.grid(e=e), t=100.0)
    np.testing.assert_allclose(result.time_reached, (1 + e) / (1 - e), rtol=1e-4)
    assert result.steps.max() < 3000


def test_events_that_set_each_other_off_for_ever():
    model = counter(
        go=Event(at=1, do=add(1)),
        up=Event(when=lambda t, u, p: u.x < 0.5, do=add(1)),
        down=Event(when=lambda t, u, p: u.x > 0.5, do=add(-1)),
    )
    with pytest.warns(en.EnsembleWarning, match="events_pile_up"):
        assert en.simulate(model, t=2.0).time_reached == 1


@pytest.mark.slow
def test_an_event_cannot_make_a_population_negative_or_nan():
    model = logistic({"take": Event(at=1, do=lambda t, u, p: {"x": u.x - jnp.sqrt(p.q)})}, q=1)
    with pytest.warns(en.EnsembleWarning):
        result = en.simulate(model, en.grid(q=[0, 1, -1]), t=2.0)
    assert result.status.values.tolist() == [0, Status.NEGATIVE, Status.NOT_FINITE]


def test_a_dose_revives_a_state_that_was_lost():
    model = en.Model(
        lambda t, u, p: -50 * u.x, {"x": 1.0}, events={"dose": Event(every=20, do=add(1))}
    )
    np.testing.assert_allclose(en.simulate(model, t=[39, 40.1]).x, [0, np.exp(-5)], rtol=1e-5)


def test_an_action_reads_a_table_at_its_own_time():
    days, amounts = 0.1 * np.arange(1, 400), np.arange(1.0, 400)
    doses = en.forcing(days, amounts, kind="step")
    dose = Event(at=days, do=lambda t, u, p: {"x": u.x + doses(t)})
    assert float(en.simulate(counter(dose=dose), t0=0.03, t=39.9).x) == amounts.sum()


def test_a_start_follows_the_parameters_unless_it_is_given():
    model = en.Model(lambda t, u, p: -u.x, {"x": lambda p: p.K / 2 - 1}, {"K": 10.0})
    assert (model.states, model.with_values(K=4).states) == ({"x": 4}, {"x": 1})
    assert model.with_values(x_0=3).with_values(K=4).states == {"x": 3}
    with pytest.warns(en.EnsembleWarning, match="1 negative"):
        result = en.simulate(model, en.grid(K=[1, 4, 6]), t=0.0)
    np.testing.assert_array_equal(result.x, [np.nan, 1, 2])
    assert en.simulate(model, en.grid(K=[4], x_0=[7]), t=0.0).x.item() == 7


def test_other_analyses_take_a_derived_start():
    allee = en.Model(lambda t, u, p: u.n * (u.n - 1) * (4 - u.n), {"n": lambda p: p.a}, {"a": 2.0})
    np.testing.assert_allclose(en.regimes(allee, en.grid(a=[0.9, 1.1])).n_mean, [0, 4])
    np.testing.assert_allclose(en.interior_equilibrium(allee, en.grid(a=[0.9, 5])).n, [4, 4])
    result = en.sobol(allee, {"a": (1, 3)}, output=lambda u, p: u.n, n=1024)
    assert result.average.item() == pytest.approx(2, rel=1e-3)


PULSED = counter(dose=Event(every="T", do=add(1)))
MISTAKES = {
    "either times": lambda: Event(do=add(1)),
    r"or a condition \(when=\)": lambda: Event(at=1, when=lambda t, u, p: u.x > 1),
    "every must be above 0": lambda: Event(every=0),
    "at must be finite": lambda: Event(at=[1, np.nan]),
    "do must be a function": lambda: Event(at=1, do={"x": 1}),
    "must be an Event": lambda: counter(dose=add(1)),
    "Did you mean 'T'": lambda: counter(dose=Event(every="t")),
    "Unknown state .* 'y'": lambda: counter(dose=Event(at=1, do=lambda t, u, p: {"y": 1})),
    "must return a dict": lambda: counter(dose=Event(at=1, do=lambda t, u, p: u.x + 1)),
    "must be one comparison": lambda: counter(dose=Event(when=lambda t, u, p: u.x - 1)),
    "uses == on a state": lambda: logistic({"dose": Event(when=lambda t, u, p: u.x == 1)}),
    "or a nonlinear function": lambda: counter(dose=Event(when=lambda t, u, p: jnp.sin(t) == 0)),
    "'dose' uses a Python `if`": lambda: counter(dose=Event(when=lambda t, u, p: 0 < u.x < 1)),
    "'a_count' clashes": lambda: en.Model(
        lambda t, u, p: 0, {"a_count": 1}, events={"a": Event(at=1)}
    ),
    "T is the period of the event 'dose'": lambda: en.simulate(PULSED, en.grid(T=[0, 1]), t=1),
    "rk4 lacks": lambda: en.simulate(PULSED, t=1, solver="rk4"),
    "^equilibria cannot take a model with events.*'dose'": lambda: en.equilibria(PULSED),
    "^regimes cannot take a model with events": lambda: en.regimes(PULSED),
    "^bifurcations cannot take a model with events": lambda: en.bifurcations(PULSED, "a", (0, 1)),
    "^solve_equilibrium cannot": lambda: en.solve_equilibrium(PULSED),
    "backward integration is not supported": lambda: en.simulate(PULSED, t=-1),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_explained(message):
    with pytest.raises(en.InputError, match=message):
        MISTAKES[message]()
