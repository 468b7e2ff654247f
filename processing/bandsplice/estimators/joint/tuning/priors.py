"""What is believed of channels and radios before a sweep is seen. These define the model."""

FARTHEST_ECHO_S = 800e-9
# Beforehand, a faint first path grows e times less likely for each such lead on the next path.
FAINT_LEAD_S = 100e-9
# Beforehand, a range beyond the user's limit is this much less likely than one within it.
BEYOND_ODDS = 0.02
# Room for noise and calibration error at either end.
MARGIN_M = 0.6
# Share of the unambiguous delay span that echoes may fill; the rest shows the noise.
ECHO_SPAN = (-0.15, 0.35)
# No radio's response is known better than this, relative to its power.
LEAST_NOISE = 1e-9
CLUSTER_GAP_HZ = 1e9
# Prior odds that the link moves, with and without a change of shape, and then at what pace.
MOVING_ODDS, UNSEEN_MOVING_ODDS, WALK_M_S = 1.0, 0.003, 1.0
# A wrong filter shape adds up along overlapping bands, which then vote for a wrong range. The main
# cluster learns its misfit from the sweep; the others must allow for this many times the error.
SHAPE_WEIGHT = 10.0
EDGE_WEIGHT = 2.0
# No room follows the prior exactly, so the full evidence would overstate the odds.
TRUST = 0.65
ECHOES_PER_CELL = 0.3
SMOOTH_SHARE = 0.2
# The share of the smooth profile left inside the window, for what is not a distinct path.
DIFFUSE_SHARE = 0.01
# How far from the onset the direct path may lie.
DIRECT_CELLS = 1.2
# Relative to the whole response: an arrival at the floor is as likely an artefact as a path.
# One that is clearly measured keeps the benefit of the doubt down to the lower floor.
FLOOR_DB, LOWER_FLOOR_DB, DOUBT = -23.0, -30.0, 0.2
# Antennas and filters give every path a skirt, which falls off like a Gaussian pulse.
SKIRT_DB, SKIRT_DB_AT_ONE_CELL = -1.0, -6.0
SOFTNESS_DB = 1.3
# The error, in cells, from a neighbour of equal strength, and from equally strong unseen echoes.
NEIGHBOUR_ERROR, DIFFUSE_ERROR = 0.08, 0.02
# Covers the rounding of delays to states, which overlapping bands would otherwise feel.
CHAIN_MISFIT = 5e-4
# No single sub-band may veto an onset: its own splice could be the one at fault.
MOST_RUN_COST = 40.0
