"""A harvested predator and prey in polluted water, scaled.

    q' = q (1 - q) - alpha q w - beta q - delta q^3
    w' = sigma w (1 - w) + rho q w - epsilon w - mu w^2

q, w           prey and predator, as shares of their carrying capacities
alpha, rho     loss of prey and gain of predators by predation
beta, epsilon  harvest of prey and of predators
delta, mu      toxicity to prey and to predators
sigma          growth rate of the predator, relative to the prey's

Source: Pratiwi, Nasution and Huda (2022), system (6).
"""

import ensemble as en


def rhs(t, u, p):
    q, w = u
    return (
        q * (1 - q - p.alpha * w - p.beta - p.delta * q**2),
        w * (p.sigma * (1 - w) + p.rho * q - p.epsilon - p.mu * w),
    )


model = en.Model(
    rhs,
    states={"q": 2.5, "w": 0.1},
    params={
        "alpha": 0.15,
        "beta": 0.41,
        "delta": 1.2,
        "sigma": 0.65,
        "rho": 0.25,
        "epsilon": 0.05,
        "mu": 0.2,
    },
    name="fishery",
    description=__doc__,
    span=(0, 50),
)
