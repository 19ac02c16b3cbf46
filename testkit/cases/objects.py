"""Seeded objects for studies of preprocessing, with the kinds that it could mistake for faults."""

import numpy as np

from tomoserve.phantoms import Phantom, ellipse, shepp_logan

KINDS = ("body", "head", "grains", "beads", "concentric", "truncated")


def _inserts(random, count, reach, radii, values):
    distance, turn = reach * np.sqrt(random.random(count)), random.uniform(0, 2 * np.pi, count)
    return [
        ellipse(
            random.uniform(*values),
            random.uniform(*radii) * random.uniform(0.7, 1, 2),
            (r * np.sin(t), r * np.cos(t)),
            random.uniform(0, 180),
        )
        for r, t in zip(distance, turn, strict=True)
    ]


def random_object(kind: str, radius: float, random: np.random.Generator) -> Phantom:
    """An object for a field of view of `radius` mm, with line integrals up to about 1 to 3."""
    mu = random.uniform(0.5, 1.3) / radius
    outline = radius * random.uniform(0.6, 0.85, 2)
    if kind == "head":
        return shepp_logan(1.9 * radius, 3 * mu).shifted(
            (0, *random.uniform(-0.04, 0.04, 2) * radius)
        )
    if kind == "concentric":
        # A tube about a core, a thin shell and a wire, all on the axis.
        sizes = radius * np.array([0.85, random.uniform(0.7, 0.83), 0.5, 0.49, 0.3, 0.015])
        values = mu * np.array([2, -1.5, 2, -2, random.uniform(-0.3, 0.5), random.uniform(0, 8)])
        return Phantom([ellipse(v, (s, s)) for v, s in zip(values, sizes, strict=True)])
    if kind == "truncated":
        outline, mu = outline * (grown := random.uniform(1.4, 4)), mu / grown
    body = ellipse(mu, outline, random.uniform(-0.08, 0.08, 2) * radius, random.uniform(0, 180))
    reach = 0.7 * outline.min()
    count, radii, values = {
        "grains": (80, (0.01 * radius, 0.06 * radius), (-0.5 * mu, mu)),
        "beads": (8, (0.008 * radius, 0.03 * radius), (5 * mu, 25 * mu)),
    }.get(kind, (7, (0.03 * radius, 0.2 * radius), (-0.5 * mu, 1.5 * mu)))
    return Phantom([body, *_inserts(random, count, reach, radii, values)])
