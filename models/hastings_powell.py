"""A food chain of three species, chaotic at the default values.

    F  = a1 x/(1 + b1 x),  G = a2 y/(1 + b2 y)
    x' = x (1 - x) - F y
    y' = F y - G z - d1 y
    z' = G z - d2 z

x, y, z  resource, consumer and top predator
a1, a2   attack rates of y and z
b1, b2   saturation of their feeding
d1, d2   their death rates

Source: Hastings and Powell (1991), Ecology 72. The start is our choice.
"""

import ensemble as en


def rhs(t, u, p):
    x, y, z = u
    grazed = p.a1 * x * y / (1 + p.b1 * x)
    eaten = p.a2 * y * z / (1 + p.b2 * y)
    return x * (1 - x) - grazed, grazed - eaten - p.d1 * y, eaten - p.d2 * z


model = en.Model(
    rhs,
    states={"x": 0.8, "y": 0.2, "z": 8},
    params={"a1": 5, "b1": 3, "a2": 0.1, "b2": 2, "d1": 0.4, "d2": 0.01},
    name="hastings_powell",
    description=__doc__,
    span=(0, 2000),
)
