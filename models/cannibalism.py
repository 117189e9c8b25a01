"""Two life stages of prey and predator, with a Monod-Haldane response and cannibalism.

    x1' = r x2 - d1 x1 - b1 x1
    x2' = b1 x1 - d2 x2 - alpha x2 y2/(k1 + k2 x2^2)
    y1' = alpha xi x2 y2/(k1 + k2 x2^2) - d3 y1 - b2 y1 - beta y1 y2
    y2' = b2 y1 + delta y1 y2 - d4 y2

x1, x2          young and adult prey
y1, y2          young and adult predators
r               birth rate of the prey
b1, b2          rates at which prey and predators mature
alpha, xi       attack rate, and conversion of prey into young predators
beta, delta     loss of young and gain of adults by cannibalism
d1, d2, d3, d4  death rates of x1, x2, y1 and y2
k1, k2          shape of the response, which falls at high prey density

Source: Wilda, Monita, Afli and Kadafi (2023), system (10). Its Table 2 prints xi = 0.8, where
the prey grows without bound; its printed equilibrium appears at xi = 10, the default here.
"""

import ensemble as en


def rhs(t, u, p):
    x1, x2, y1, y2 = u
    eaten = p.alpha * x2 * y2 / (p.k1 + p.k2 * x2**2)
    return (
        p.r * x2 - (p.d1 + p.b1) * x1,
        p.b1 * x1 - p.d2 * x2 - eaten,
        p.xi * eaten - (p.d3 + p.b2 + p.beta * y2) * y1,
        p.b2 * y1 + (p.delta * y1 - p.d4) * y2,
    )


model = en.Model(
    rhs,
    states={"x1": 3, "x2": 5, "y1": 6, "y2": 10},
    params={
        "r": 2.1,
        "b1": 0.06,
        "b2": 0.005,
        "alpha": 0.08,
        "xi": 10,
        "beta": 0.05,
        "delta": 0.02,
        "d1": 0.001,
        "d2": 0.005,
        "d3": 0.1,
        "d4": 0.2,
        "k1": 0.1,
        "k2": 0.1,
    },
    name="cannibalism",
    description=__doc__,
    span=(0, 300),
)
