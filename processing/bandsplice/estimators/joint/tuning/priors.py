"""What is believed of channels and radios before a sweep is seen. These define the model."""

# The range. One beyond the user's limit is this much less likely than one within it.
BEYOND_ODDS = 0.02
# Room for noise and calibration error at either end.
MARGIN_M = 0.6
# The received power over that of free space: in line of sight, through a wall or two, through
# several, and misreported. Columns: the share of near links and of far ones, mean and spread in dB.
EXCESS_LEVEL = (
    (0.6, 0.3, 1.8, 1.8),
    (0.33, 0.45, -3.0, 3.5),
    (0.07, 0.24, -11.0, 7.0),
    (0.003, 0.003, 0.0, 25.0),
)
# Where links turn from near to far. Far ones are also rarer.
ROOM_M = 10.0
# Where the first path is this far below free space, it may be an echo that hides the direct one.
# That is then ahead of it by about this share of what the widest sub-band resolves.
OBSTRUCTED_DB, HIDDEN_CELLS = -6.0, 0.07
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
# The phase error that a sub-band's bands share, as a multiple of that of one.
COMMON_SLIP = 0.7
# Real two-way phases have outliers: their errors follow Student's t with this many degrees.
SLIP_DEGREES = 6.0
# How many shapes share the error of one band's filter.
FILTER_SHAPES = 10
# The error that all bands' filters share, in radians or nepers at the edge: calibrated, and not.
BEND_STD = (0.003, 0.05)
# How far out, in its stated deviations, the timing error counts when a range is judged.
TIMING_TAILS = 2.5
# The price, in nats, of a sub-band whose two-way phases disagree with all the others.
OUTLIER_COST = 14.0

# A few paths. A faint first one grows e times less likely for each such lead on the next.
FAINT_LEAD_S = 100e-9
FARTHEST_ECHO_S = 800e-9

# How a room's direct path and two shortest decays share the power that one band finds in them.
EARLY_SHARES = (0.6, 0.15, 0.25)
# A room's first arrivals, as gamma shapes. Columns: the mean delay in ns, the shape, and the mean
# and spread in dB of the share of the power. The first is the direct path.
EARLY_PROFILE = (
    (0, 1, -2, 3),
    (0.6, 4, -25, 8),
    (1.4, 8, -20, 8),
    (2.5, 12, -18, 8),
    (4, 16, -17, 8),
    (6, 20, -16, 7),
    (8.5, 24, -16, 7),
    (11.5, 32, -16, 7),
    (15, 32, -17, 7),
    (20, 32, -17, 6),
    (28, 32, -17, 6),
)
# Ahead of it, antennas and filters give a path a skirt, most of which a calibration takes out.
SKIRT = ((-1.2, 1, -40, 12), (-6, 2, -55, 12))
CALIBRATED_SKIRT = ((-1.2, 1, -48, 7), (-6, 2, -54, 9))
# A wall can take the direct path far down, so its log power follows Student's t.
DIRECT_DEGREES = 3.0
# Where distinct echoes are looked for: how many in a resolution cell, and the power they leave.
ECHOES_PER_CELL, DIFFUSE_SHARE = 0.3, 0.2
# The choice of those echoes is greedy and so noisy. This is its say in a choice between aliases.
SPECULAR_SAY = 0.5
# Between the log powers of any two echo terms.
ECHO_CORRELATION = 0.3
# The part of the channel that changes: its echoes' mean delay, and the spread of their rates.
CHANGE_DELAY_S, CHANGE_M_S = 20e-9, 1.6
# Its power to start from: if nothing stirred within the hops, and if something did.
CHANGE_POWER = (3e-5, 1e-2)

# Motion, slow and at a walk: the spread of the range rate, and the odds against a link at rest,
# if the response keeps its shape within the hops and if it does not.
SPEEDS_M_S, STILL_ODDS, STIRRED_ODDS = (0.15, 0.7), (0.003, 0.003), (0.33, 0.02)
# People stir the response too, but by a spread of rates that is seldom above this.
PEOPLE_M_S = 0.17
# The paths' true spread of rates over the one that cleaning sees.
SPREAD_SHORTFALL = 1.4
