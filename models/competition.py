"""Two competing species.

    n1' = n1 (r1 - a11 n1 - a12 n2)
    n2' = n2 (r2 - a21 n1 - a22 n2)

r1, r2    growth rates
a11, a22  crowding within each species
a12, a21  effect of n2 on n1, and of n1 on n2

Source: Volterra (1926) and Gause (1934). The values are our choice, at which both persist.
"""

import ensemble as en


def rhs(t, u, p):
    n1, n2 = u
    return n1 * (p.r1 - p.a11 * n1 - p.a12 * n2), n2 * (p.r2 - p.a21 * n1 - p.a22 * n2)


model = en.Model(
    rhs,
    states={"n1": 2, "n2": 2},
    params={"r1": 1, "r2": 0.8, "a11": 0.005, "a12": 0.003, "a21": 0.002, "a22": 0.004},
    name="competition",
    description=__doc__,
    span=(0, 40),
)
