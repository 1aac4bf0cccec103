"""Shares buses among containers so that each holds one connected piece of the grid."""

from collections.abc import Callable, Mapping, Sequence


def neighbourly_groups(
    neighbours: Mapping[str, Sequence[str]], most: int, node_of: Callable[[str], object]
) -> list[list[str]]:
    """Groups of up to `most` buses that are joined by lines and belong on the same node, in the grid's order."""
    order = {bus: number for number, bus in enumerate(neighbours)}
    free = {bus: [o for o in others if o in order and node_of(o) == node_of(bus)] for bus, others in neighbours.items()}
    groups = []
    # A group starts where the grid is thinnest, so that few buses are left behind with all their neighbours taken.
    for seed in sorted(free, key=lambda bus: len(free[bus])):
        group: list[str] = []
        queue = [seed]
        for bus in queue:
            if bus in free and len(group) < most:
                group.append(bus)
                queue += sorted(free.pop(bus), key=lambda other: len(free.get(other, ())))
        if group:
            groups.append(sorted(group, key=order.__getitem__))
    return sorted(groups, key=lambda group: order[group[0]])
