"""A harvested predator and prey in polluted water, in their own units.

    Q' = r1 Q (1 - Q/K1) - a Q W - b E1 Q - c Q^3
    W' = r2 W (1 - W/K2) + d Q W - e E2 W - f W^2

Q, W    prey and predator
r1, r2  growth rates
K1, K2  carrying capacities
a, d    loss of prey and gain of predators by predation
b, e    catchabilities
E1, E2  fishing efforts
c, f    toxicities

Source: Pratiwi, Nasution and Huda (2022), system (5). The values are our choice: with
q = Q/K1, w = W/K2 and time r1 t they give the defaults of `fishery`.
"""

import ensemble as en


def rhs(t, u, p):
    Q, W = u
    return (
        Q * (p.r1 * (1 - Q / p.K1) - p.a * W - p.b * p.E1 - p.c * Q**2),
        W * (p.r2 * (1 - W / p.K2) + p.d * Q - p.e * p.E2 - p.f * W),
    )


model = en.Model(
    rhs,
    states={"Q": 250, "W": 5},
    params={
        "r1": 2,
        "r2": 1.3,
        "K1": 100,
        "K2": 50,
        "a": 0.006,
        "b": 0.082,
        "E1": 10,
        "c": 0.00024,
        "d": 0.005,
        "e": 0.02,
        "E2": 5,
        "f": 0.008,
    },
    name="fishery_dimensional",
    description=__doc__,
    span=(0, 25),
)
