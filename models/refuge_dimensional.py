"""The refuge model in its own units.

    G  = (1 - m) N P/(1 + gamma1 (1 - m) N + gamma2 P)
    N' = r N (1 - N/K) - a G
    P' = b G - c P
    K' = alpha (K - K1) (1 - (K - K1)/(K2 - K1))

N, P, K         prey, predator and the prey's carrying capacity
r               growth rate of the prey
a, b            loss of prey and gain of predators by predation
c               death rate of the predator
m               protected share of the prey, in [0, 1)
gamma1, gamma2  handling time, and interference between predators
alpha           rate at which the capacity moves
K1, K2          the capacity moves away from K1, towards K2

Source: Hanifah and Abadi (2024), Jambura J. Math. 6(1), system (4). The values are our choice:
with n = b N/r, p = a P/r, k = b K/r and time r t they give the defaults of `refuge`.
"""

import ensemble as en


def rhs(t, u, p):
    N, P, K = u
    exposed = (1 - p.m) * N
    meetings = exposed * P / (1 + p.gamma1 * exposed + p.gamma2 * P)
    return (
        p.r * N * (1 - N / K) - p.a * meetings,
        p.b * meetings - p.c * P,
        p.alpha / (p.K2 - p.K1) * (K - p.K1) * (p.K2 - K),
    )


model = en.Model(
    rhs,
    states={"N": 100, "P": 10, "K": 180},
    params={
        "r": 2,
        "a": 0.4,
        "b": 0.1,
        "c": 2,
        "m": 0.5,
        "gamma1": 0.025,
        "gamma2": 0.002,
        "alpha": 0.8,
        "K1": 160,
        "K2": 200,
    },
    name="refuge_dimensional",
    description=__doc__,
    span=(0, 50),
)
