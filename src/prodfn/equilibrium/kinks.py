"""Round off a kink, so that a path of equilibria can pass it."""

from prodfn.core.jit import inlined


@inlined
def ramp(z: float, width: float) -> tuple[float, float]:
    """Return max(z, 0), rounded by a parabola within ±width, and its slope."""
    if abs(z) < width:
        return (z + width) ** 2 / (4 * width), (z + width) / (2 * width)
    return (z, 1.0) if z > 0 else (0.0, 0.0)
