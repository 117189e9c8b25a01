"""The classic predator and prey, whose orbits are all closed.

    prey'     = alpha prey - beta prey predator
    predator' = -gamma predator + delta prey predator

alpha, gamma  growth rate of the prey and death rate of the predator
beta, delta   loss of prey and gain of predators by predation

Source: Lotka (1925) and Volterra (1926). The values are round numbers near those that fit the
Hudson's Bay hare and lynx pelts, in thousands and years.
"""

import ensemble as en


def rhs(t, u, p):
    prey, predator = u
    return prey * (p.alpha - p.beta * predator), predator * (p.delta * prey - p.gamma)


model = en.Model(
    rhs,
    states={"prey": 30, "predator": 4},
    params={"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024},
    name="lotka_volterra",
    description=__doc__,
    span=(0, 40),
)
