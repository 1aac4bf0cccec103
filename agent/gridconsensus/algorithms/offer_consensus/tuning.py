"""The constants of offer-consensus, each with what it trades."""

# How stiff an offer is

PRICE_SPREAD = 0.2
"""The least share of its price that an offer spans at firmness 1. More calms flat costs, and slows them."""
LEAST_FIRMNESS, MOST_FIRMNESS = 0.1, 30.0
"""Bounds on the multiple of that spread. Wider ones cope with harder grids, and take longer to come back from."""
FIRMING = 1.25
"""For each time that a unit turns back. More ends a swing sooner, and slows what follows."""
RELAXING = 0.9
"""For each reading while it drifts one way. Less gets there sooner, and overshoots more."""
SWINGS_WATCHED = 6
"""Swings that have not halved over this many raise the least firmness. Fewer also mistakes a load step for one."""
LONG_DRIFT = 10
"""In crossings of the grid: after this the least firmness falls again, and a restless line may get a bend. Less lets
the swings return."""

# How fast it follows

ANCHOR_PACE = 3.0
"""Times that the anchor closes its gap in a crossing of the grid. More is faster, until stale rows make it swing."""
FIRST_SHARE, LEAST_SHARE, MOST_SHARE = 0.25, 0.005, 0.3
"""Of the way from ŷ to a reading. More is faster, until it swings as case118 does at 1."""
SHARE_GROWTH, SHARE_CUT = 1.04, 0.75
"""After a reading on the same side, and after an overshoot. Nearer to 1 is steadier, and slower to adapt."""
NEAR_THE_END = 1e-3
"""Within this of a reading, ŷ may take more than that share. More rests sooner, and settles later."""

# When it is worth a message

RESTART_RATIO = 3
"""A moving unit stops this much nearer to its optimum than would start it. Less lets every ripple start it again."""
STALE_DELIVERY, STALE_ANCHOR = 0.003, 0.02
"""A resting unit renews its offer when ŷ, or the anchor as a share of its range, is this far off. Less answers the next
change better, and costs messages."""
URGENT_DRIFT = 0.025
"""Of the mean load of a bus: such a change of demand waits for no offer to carry it."""
OUTPUT_NEWS = 3e-5
"""Of the grid's size: a smaller change of output alone is not told. Less makes the mismatch that observers see more
exact, and costs a last flood of messages."""
BUSES_PER_OFFER_STEP = 40
"""Steps between offers grow with the root of the number of buses over this. Less saves messages, and costs rounds."""
MOST_POINTS = 256
"""Of one unit's offer. More is exact further from the anchor, and costs bytes at every bus."""
SILENT_METER_PERIODS = 20
"""A unit that has waited this long for a reading asks less often. Less saves polls, and answers a slow meter later."""

# What a bus without units spends on a price that only observers read

ROWS_CLEARED_PER_STEP = 3
"""On average, until news ends. More keeps its price fresher, and costs time."""

# Limits

FACTOR_SHARE = 0.3
"""Of the way from a limit's factors to a reading. More is faster, until reactive flow makes it swing."""
FLATTENED = 0.9
"""Of its steepest factors. A line that binds with less gets a bend. More gives one to lines that do well without."""
NEAR = 0.05
"""Of a rating. With more headroom than this, a limit's factors are not followed closely."""
MARGIN_PER_NOISE = 0.2
"""Both as shares: how far inside a limit a noisy grid aims. Less is cheaper, and lets noise carry it over."""
EDGES_BORNE = 1
"""After more edges of the power flow's solutions than this, units stop following their delivery factors. More may find
a cheaper dispatch, or wander along the edge for ever."""
