"""A first guess at the voltage angles of a case that gives none."""

from collections import defaultdict

from gridconsensus.grid.model import Grid

_VECTOR_GROUP_DEG = 30


def with_angles_guessed(grid: Grid) -> Grid:
    """Behind a Dyn5 transformer angles lag by 150°, and from a flat start Newton's method finds a collapsed grid."""
    if any(bus.angle_deg for bus in grid.buses) or all(abs(line.shift_deg) < _VECTOR_GROUP_DEG for line in grid.lines):
        return grid
    lags = defaultdict(list)
    for line in grid.lines:
        if line.in_service:
            first, second = line.between
            lags[first].append((second, line.shift_deg))
            lags[second].append((first, -line.shift_deg))
    angles: dict[str, float] = {}
    for start in grid.buses:
        pending = [(start.id, 0.0)]
        while pending:
            bus, angle_deg = pending.pop()
            if bus not in angles:
                angles[bus] = (angle_deg + 180) % 360 - 180
                pending += [(other, angle_deg - lag_deg) for other, lag_deg in lags[bus]]
    buses = tuple(bus.model_copy(update={"angle_deg": angles[bus.id]}) for bus in grid.buses)
    return grid.model_copy(update={"buses": buses})
