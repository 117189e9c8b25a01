"""The mangrove model with competition between the prey groups (a reconstruction).

    x' = r x (1 - x/K) - sigma1 x + sigma2 y - c x^2 z/(c1 + x^2) - f x - n1 x y
    y' = s y (1 - y/L) + sigma1 x - sigma2 y - h y - n2 x y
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
n1, n2          loss of x and of y to competition

This is our reconstruction, not a published model. It adds the usual terms of reserve-zone
models (doi:10.1007/s12190-018-1181-0, equation 1) to `mangrove`, and the values of n1 and n2
are our choice. The later chapters of Agus (2024) treat the subject but were not available.
"""

import ensemble as en


def rhs(t, u, p):
    x, y, z = u
    response = x**2 / (p.c1 + x**2)
    migration = p.sigma1 * x - p.sigma2 * y
    return (
        x * (p.r - p.f - p.r / p.K * x - p.n1 * y) - migration - p.c * response * z,
        y * (p.s - p.h - p.s / p.L * y - p.n2 * x) + migration,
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
        "n1": 0.01,
        "n2": 0.01,
    },
    name="mangrove_competition",
    description=__doc__,
    span=(0, 100),
)
