"""What is believed of channels and radios before a sweep is seen. These define the model."""

# The range. One beyond the user's limit is this much less likely than one within it.
BEYOND_ODDS = 0.02
# Room for noise and calibration error at either end.
MARGIN_M = 0.6
# The received power over that of free space: in line of sight, through a wall or two, through
# several, and misreported. Columns: the share of near links and of far ones, mean and spread in dB.
EXCESS_LEVEL = (
    (0.75, 0.3, 1.5, 2.0),
    (0.2, 0.45, -3.5, 3.5),
    (0.05, 0.24, -12.0, 7.0),
    (0.003, 0.003, 0.0, 25.0),
)
# Where links turn from near to far. Far ones are also rarer.
ROOM_M = 10.0
# How far the ranges of two antenna pairs differ, and the chance that a pair has gone wrong.
ANTENNAS_APART_M, FAULTY_PAIR = 0.12, 1e-3

# The radios. None's response is known better than this, relative to its power.
LEAST_NOISE = 1e-9
# Share of the unambiguous delay span that echoes may fill; the rest shows the noise.
ECHO_SPAN = (-0.15, 0.35)
# Bands farther apart than this see different gains on the same paths.
CLUSTER_GAP_HZ = 1e9
# The antennas' gain from one sub-band to the next, in nepers.
SUB_BAND_GAIN_STD = 0.08
# Real two-way phases have outliers: their errors follow Student's t with this many degrees.
SLIP_DEGREES = 6.0
# The error that all bands' filters share, in radians or nepers at the edge: calibrated, and not.
BEND_STD = (0.003, 0.05)
# The price, in nats, of a sub-band whose two-way phases disagree with all the others.
OUTLIER_COST = 14.0

# A few paths. A faint first one grows e times less likely for each such lead on the next.
FAINT_LEAD_S = 100e-9
FARTHEST_ECHO_S = 800e-9

# A room's first arrivals, as gamma shapes. Columns: the mean delay in ns, the shape, and the mean
# and spread in dB of the share of the power. The first is the direct path. The last two lie ahead
# of it, where antennas and filters give a path a skirt.
EARLY_PROFILE = (
    (0, 1, -3, 3.5),
    (0.6, 4, -26, 9),
    (1.4, 8, -22, 9),
    (2.5, 12, -20, 9),
    (4, 16, -18, 9),
    (6, 20, -16, 8),
    (8.5, 24, -16, 8),
    (11.5, 32, -16, 8),
    (15, 32, -17, 8),
    (20, 32, -17, 7),
    (28, 32, -17, 7),
    (-1.2, 1, -33, 10),
    (-6, 2, -38, 10),
)
# Between the log powers of any two echo terms.
ECHO_CORRELATION = 0.3
# The part of the channel that changes: its echoes' mean delay, and the spread of their rates.
CHANGE_DELAY_S, CHANGE_M_S = 14e-9, 1.0

# Motion. The odds of it when the response keeps its shape within the hops, and when it does not.
STILL_ODDS, STIRRED_ODDS = 0.003, 0.03
# People stir the response too, by a spread of rates of about this much. A walk does more.
PEOPLE_M_S, WALK_M_S = 0.14, 0.7
