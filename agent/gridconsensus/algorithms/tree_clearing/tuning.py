"""The constants of tree-clearing, each with what it trades. None of them moves the point at which a grid rests."""

FIRST_PRICE = 30.0
"""Where the first ladder is centred. A price that is far from it takes a few waves more to find."""
METER_PACE, GRID_PACE = 3.0, 1.0
"""What one wave is to a `Bidder`: it takes ŷ over half way to a reading. More is faster, until units swing."""
SETTLING_PERIODS = 2.2
"""From a verdict to the answer, for the meters to see all that has moved. Less answers with the last wave's losses."""
MOST_SETTLING_PERIODS = 16
"""The same where meters have been seen to lag, as on a busy host. More lets one slow meter hold up every wave."""
WORTH_A_STEP_BACK = 2e-4
"""A move that loses this share of price × size is taken back. Less also takes back what a load step or noise spoilt."""
LEEWAY_GROWTH = 4
"""For each move that saves next to nothing. More rests sooner, and a little further from the optimum."""
SIZE_DRIFT = 0.2
"""A change in the grid's size that is worth a wave of its own. Less keeps dead bands truer, and costs waves."""
