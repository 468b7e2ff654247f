"""Where evidence becomes a decision: which model to use, and whether to trust a range."""

# The seeds lie on a grid, so even the right ones leave this share of the power.
MOST_SEED_RESIDUAL = 0.02
# Signal energy per packet, in units of the noise, below which delays lock on to peaks of noise.
LEAST_PACKET_ENERGY = 12.0
NEAR_ECHO_SHARE = 0.035
# Candidates farther apart than this are rival answers; nearer ones only widen the spread.
RIVAL_M = 0.75
# A range is reliable if the chance of being a metre out is below this.
MOST_RISK = 0.08
LEAST_ALIAS_WEIGHT = 1e-3
MOST_STD_M = 0.4
# With less energy than this, in units of one tone's noise, a room's weaker echoes go unseen, and
# a wrong splice of the rest can fit as well as the right one.
FEW_PATHS, LEAST_ROOM_ENERGY = 3, 2e4
MOST_STEP_RAD = 0.35
# Bands that differ from a common response by more than this share are not of one channel.
MOST_MISFIT = 3e-3
OUTLIER_STDS = 3.5
LEAST_SIGNIFICANCE = 8.0
# A path ahead of the first is worth a warning from this share of the whole response's power.
EARLY_POWER = 10**-2.6
