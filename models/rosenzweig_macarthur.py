"""A resource and its consumer, which cycle when enriched.

    R' = r R (1 - R/K) - a R C/(1 + a h R)
    C' = e a R C/(1 + a h R) - m C

R, C  resource and consumer
r, K  growth rate and carrying capacity of the resource
a, h  attack rate and handling time
e, m  conversion efficiency and death rate of the consumer

Source: Rosenzweig and MacArthur (1963). K and the start are our choice. The consumer invades
at K = 1/35, and cycles begin at K = 13/105.
"""

import ensemble as en


def rhs(t, u, p):
    R, C = u
    eaten = p.a * R * C / (1 + p.a * p.h * R)
    return p.r * R * (1 - R / p.K) - eaten, p.e * eaten - p.m * C


model = en.Model(
    rhs,
    states={"R": 0.05, "C": 0.05},
    params={"r": 0.5, "K": 0.1, "a": 5, "h": 3, "e": 0.5, "m": 0.05},
    name="rosenzweig_macarthur",
    description=__doc__,
    span=(0, 600),
)
