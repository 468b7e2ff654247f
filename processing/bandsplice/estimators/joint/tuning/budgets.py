"""How hard the searches look. Raising one costs time, and should not change a right answer."""

MOST_SEEDS = 10
MOST_ABSOLUTE_FITS = 12
MOST_ALIASES = 8
FRINGE_BEAM = 40
MOST_PATHS = 7
# Hypotheses this far behind the best, in nats, no longer count.
RIVAL_COST = 12.0
# A path next to another promises less than it gains, so one is tried from this share of its price.
TRIAL_SHARE = 0.5
BEAM_WIDTH = 3
# Paths nearer than this many band resolutions can trade places without changing any magnitude.
MIRROR_CELLS = 0.8
LOOK_BEYOND_M = 30.0
MOST_TRIALS = 600
MOST_RIVALS = 10
TRIAL_BEAM = 25.0
RIVAL_BEAM = 16.0
# A placement is compared with the lead within this many nats: more if it is far away.
NEAR_COST, FAR_COST = 4.0, 9.0
MOST_CONTESTANTS, MOST_TWINS = 6, 3
TWIN_COST = 18.0
# Rivals part late, once the floor ahead of the onset has sunk, so a race must run to its end.
MOST_STEPS, SETTLED_COST, HOPELESS_COST = 11, 0.15, 9.0
# Terms that trade against the alignment creep, so a stride grows while its direction holds.
STRIDE_GROWTH, LONGEST_STRIDE = 2.0, 12.0
LONGEST_STEP_NEPER = 1.5
SPARSE_ROUNDS, STEPS_PER_ROUND = 4, 4
MOST_ROOM_PATHS = 80
