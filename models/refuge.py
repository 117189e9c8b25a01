"""A prey refuge with a Beddington-DeAngelis response and a moving capacity, scaled.

    F  = (1 - m) n p/(1 + beta1 (1 - m) n + beta2 p)
    n' = n (1 - n/k) - F
    p' = F - sigma1 p
    k' = sigma2 (k - k1) (1 - (k - k1)/(k2 - k1))

n, p, k       prey, predator and the prey's carrying capacity
m             protected share of the prey, in [0, 1)
beta1, beta2  handling time, and interference between predators
sigma1        death rate of the predator
sigma2        rate at which the capacity moves
k1, k2        the capacity moves away from k1, towards k2

Source: Hanifah and Abadi (2024), Jambura J. Math. 6(1), system (6). The start is our choice.
The model is singular at k = 0 and at k1 = k2. Start k on k2's side of k1, or it runs away.
"""

import ensemble as en


def rhs(t, u, p):
    prey, predator, k = u
    exposed = (1 - p.m) * prey
    eaten = exposed * predator / (1 + p.beta1 * exposed + p.beta2 * predator)
    return (
        prey * (1 - prey / k) - eaten,
        eaten - p.sigma1 * predator,
        p.sigma2 / (p.k2 - p.k1) * (k - p.k1) * (p.k2 - k),
    )


model = en.Model(
    rhs,
    states={"n": 5, "p": 2, "k": 9},
    params={"m": 0.5, "beta1": 0.5, "beta2": 0.01, "sigma1": 1, "sigma2": 0.4, "k1": 8, "k2": 10},
    name="refuge",
    description=__doc__,
    span=(0, 100),
)
