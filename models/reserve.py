"""Prey in an open and a protected zone, with a Holling I predator.

    x' = r x (1 - x/K) - sigma1 x + sigma2 y - beta1 x z
    y' = s y (1 - y/L) + sigma1 x - sigma2 y
    z' = beta2 x z - beta0 z

x, y            prey in the open and in the protected zone
z               predator
r, s            growth rates of x and y
K, L            carrying capacities of x and y
sigma1, sigma2  migration into and out of the protected zone
beta1, beta2    loss of prey and gain of predators by predation
beta0           death rate of the predator

Source: chapter IV of a thesis whose author our copy does not name, system (4.1) with (4.2). It
takes its values from Nonlinear Analysis 12, 479-494 (2007).
"""

import ensemble as en


def rhs(t, u, p):
    x, y, z = u
    migration = p.sigma1 * x - p.sigma2 * y
    return (
        p.r * x * (1 - x / p.K) - migration - p.beta1 * x * z,
        p.s * y * (1 - y / p.L) + migration,
        z * (p.beta2 * x - p.beta0),
    )


model = en.Model(
    rhs,
    states={"x": 50, "y": 15, "z": 20},
    params={
        "r": 4,
        "s": 3.5,
        "K": 40,
        "L": 50,
        "beta0": 3,
        "beta1": 2,
        "beta2": 1,
        "sigma1": 2.5,
        "sigma2": 1.5,
    },
    name="reserve",
    description=__doc__,
    span=(0, 5),
)
