"""Where evidence becomes a decision: which model to use, and whether to trust a range."""

# Which model. Below this share of the energy, what one path leaves may be a near echo.
NEAR_ECHO_SHARE = 0.035
# A room is worth trying as a few paths if its strongest leave at most this share of the power.
MOST_SEED_RESIDUAL = 0.02
# A direct path with less of the power may stand where there is none: scan again.
WEAK_DIRECT_SHARE = 0.15
# The coherence of the two-way phases from which one path is taken to rule them.
ONE_PATH = 0.6

# Whether to trust a range. It is reliable if the chance of being a metre out is below this.
MOST_RISK = 0.08
MOST_STD_M = 0.45
# Candidates farther apart than this are rival answers; nearer ones only widen the spread.
RIVAL_M = 0.75
LEAST_ALIAS_WEIGHT = 1e-3
# Signal energy per packet, in units of the noise, below which delays lock on to peaks of noise.
LEAST_PACKET_ENERGY = 12.0
# With less energy than this, in units of one tone's noise, a room's weaker echoes go unseen, and
# a wrong splice of the rest can fit as well as the right one.
FEW_PATHS, LEAST_ROOM_ENERGY = 3, 2e4
# Bands that do not share more than this part of their power are not of one channel.
MOST_UNSHARED = 0.05
# How many bands may keep an onset of their own.
MOST_UNTIED_BANDS = 3
# From this chance of motion on, the room model tries both; above these odds it takes it to move.
MAYBE_MOVING, MOST_MOVING_ODDS = 0.02, 0.08
# The phase step between sub-bands that an error of the speed may cause.
MOST_STEP_RAD = 0.35
# A path ahead of the first is worth a warning from this share of the whole response's power.
EARLY_POWER = 10**-2.6
# CSI looks conjugated if that makes a room this many nats likelier.
CONJUGATE_COST = 40.0
