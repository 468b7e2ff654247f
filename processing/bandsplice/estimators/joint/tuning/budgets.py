"""How hard the searches look. Raising one costs time, and should not change a right answer."""

# Both models.
LOOK_BEYOND_M = 30.0
MOST_REPEATS = 8
# Hypotheses this far behind the best, in nats, no longer count.
RIVAL_COST = 12.0
# Wider channels are thinned to about this many tones, but no further than this spacing.
MOST_TONES, WIDEST_TONE_HZ = 128, 1.25e6

# A few paths.
MOST_PATHS = 7
BEAM_WIDTH = 3
MOST_SEEDS = 10
MOST_ABSOLUTE_FITS = 12
MOST_ALIASES = 8
FRINGE_BEAM = 40
# A path next to another promises less than it gains, so one is tried from this share of its price.
TRIAL_SHARE = 0.5
# Paths nearer than this many band resolutions can trade places without changing any magnitude.
MIRROR_CELLS = 0.8

# A room. Learning goes on while the changing part grows; past this factor the splices are redone.
LEARNING_STEPS, SPLICE_AGAIN = 5, 4.0
# Fewer leave the profile broad, and the larger basis then costs more than they save.
BANDWISE_STEPS = 7
# Beams in nats: of trials that are coupled, of starts that are refined, and of refined onsets.
SCAN_BEAM, START_BEAM, ONSET_BEAM = 16.0, 10.0, 8.0
MOST_TRIALS, MOST_ONSETS, MOST_FRINGES = 1500, 24, 7
MOST_SPLICES, TURN_BEAM = 4, 4
NEWTON_STEPS = 12
# The profiles that the scan tries, in dB from the usual powers of the direct path, the echoes
# within 5 ns, the later ones and the skirts: in sight and blocked.
SCAN_PROFILES_DB = ((0, 0, 0, 0), (-7, 5, 5, 5))
# If the direct path then comes out weak: a faint one alone, and a strong one behind a faint one.
RESCAN_PROFILES_DB = ((-18, -15, 6, -10), (-2, 0, 0, 28))
MOST_ROOM_PATHS = 80
