"""Mud crabs and mangrove jack, with migration and a Holling III response.

    x' = r x (1 - x/K) - sigma1 x + sigma2 y - c x^2 z/(c1 + x^2) - f x
    y' = s y (1 - y/L) + sigma1 x - sigma2 y - h y
    z' = g1 x^2 z/(c1 + x^2) - e z - q3 z^2

x, y            prey in the open and in the mangrove
z               predator
r, s            growth rates of x and y
K, L            carrying capacities of x and y
sigma1, sigma2  migration into and out of the mangrove
c, c1           greatest predation rate, and the square of its half-saturation density
f, h            death rates of x and y
g1              greatest growth rate of the predator
e, q3           its death rate and crowding

Source: Agus (2024), dissertation, Universitas Hasanuddin, chapter II, system (2.1). The values
of c1 and e are not printed there; 1 and 0.3 reproduce its Tables 1 and 2 to the last digit.
"""

import ensemble as en


def rhs(t, u, p):
    x, y, z = u
    response = x**2 / (p.c1 + x**2)
    migration = p.sigma1 * x - p.sigma2 * y
    return (
        x * (p.r - p.f - p.r / p.K * x) - migration - p.c * response * z,
        y * (p.s - p.h - p.s / p.L * y) + migration,
        z * (p.g1 * response - p.e - p.q3 * z),
    )


model = en.Model(
    rhs,
    states={"x": 2, "y": 7, "z": 1},
    params={
        "r": 0.8,
        "s": 0.9,
        "K": 14,
        "L": 9,
        "sigma1": 0.21,
        "sigma2": 0.2,
        "c": 2.5,
        "c1": 1,
        "f": 0.02,
        "h": 0.01,
        "g1": 0.8,
        "e": 0.3,
        "q3": 0.3,
    },
    name="mangrove",
    description=__doc__,
    span=(0, 100),
)
