"""Every number that the search rests on, with its reason. Badness is the log of a loss or of an error rate."""

import numpy as np

PLAN_VERSION = 4  # raise it when the same records would lead to other trials, or `resume` would overspend

# How the budget is split
LEAST_FOR_MINIATURES = 1.0  # runs: about what it takes to tell optimizers and peaks apart
SHARE_FOR_MINIATURES = 0.25  # of a larger budget; only full runs show overfitting, so they get the rest
RUNG_FACTOR = 3  # between lengths: near enough for the best peak to carry over
LONGEST_MINIATURE = 1 / 3  # of a run; a longer one costs too much beside a full run that could win
DEAREST_MINIATURE = 0.7  # of a full run, start-up included
LEAST_STEPS = 15  # in fewer there is no room for warm-up and decay
STEPS_FOR_A_FURTHER_RUNG = 100  # a third rung, far from the full length, must itself be a fair run
TRIALS_TO_CLIMB = 4  # for the first optimizer: two to find the way, one to get there, and one beyond
TRIALS_TO_FOLLOW = 3  # for each further one, which begins where the first ended
TRIALS_TO_COMPARE = 3  # on the longest rung: the leader at two peaks, and one more where they lead
SHARE_FOR_SHAPES = 0.4  # of what the climb leaves, for stored and drawn shapes
LEAST_DRAWN_SHAPES = 8  # with fewer, Optuna's would be luck, and the strong shapes are the better bet

# Where a climb begins, and how it goes
PEAK_OVER_OWN_RATE = 2  # people choose their rates on the safe side
PEAK_OVER_FIXED_RATE = 1.4  # warm-up and decay bear a higher peak than a fixed rate does
OCTAVES_AROUND_OWN_RATE, OCTAVES_AROUND_USUAL_RATE, OCTAVES_AROUND_ADAMS = 1.6, 2.0, 1.3  # how sure each hint is
OCTAVES_AROUND_A_TRIAL = 1.2  # the best of three or more, which then takes the hint's place
CLIMB_FACTOR = 3  # between the rates of a climb: bowls are wider than that
MOST_CLIMBING_ROUNDS = 7  # each waits for the last, however many workers there are
ROUNDS_FOR_A_PILOT = 3  # after so many, optimizers with like rates wait for the first of them no longer
REFINING_FACTOR = 2  # between the rates on later rungs, which begin near the best
LEAST_OCTAVES_APART = 0.3  # closer rates tell nothing new
RANGE_TEST_RATES = 7

# What is trained in full
FINALISTS_AT_ONCE = 5  # so that with enough workers, a search of 6 runs waits for only one
LIKELY, CAUTIOUS = 0.5, 0.4  # quantiles of the belief: too high a peak costs more than too low a one
CLOSE = 3  # times the noise: an optimizer so near the leader may yet overtake it
CLEAR = 2  # times the noise: short runs flatter shapes that hardly warm up or decay, so their lead must be clear
CONTENDERS = 3  # that get further seeds
SHARE_BEFORE_REPEATS = 0.6  # of the finalists, which are new recipes
# Powers of the factor between rates, for finalists beyond the centre's neighbours
FAR_POWER = 1.75  # well past a neighbour, in case miniatures misled
SPARE_POWERS = (0.5, -0.5, -FAR_POWER, -2.5, -4)  # between the neighbours, and then down, where nothing diverges
# Rate × decay × steps. Wang and Aitchison (2024) find the best from 1 to 5 epochs' worth of averaging.
TIMESCALES, TIMESCALES_IF_OVERFITTING = (2.0, 6.0, 0.7), (6.0, 2.0, 16.0)
# A miniature sees each example less often, so it cannot show that a large model will learn them by heart.
EPOCHS_TO_OVERFIT, PARAMETERS_TO_OVERFIT = 3, 5  # the second, for each training example
EPOCHS_IN_A_TIMESCALE, HIGHEST_TIMESCALE = 3, 8.0
HARM_OF_A_CURE = 0.1  # in badness: what decay may then cost a miniature. More, and it wipes out pretrained weights
PEAK_WITH_DECAY = 0.3  # an exponent on 1 + the timescale: decay keeps the weights small, and the best peak higher
ABOUT_AS_GOOD = 0.1  # of the gain at the miniature's length, for the range of peaks that is stated
LEAST_LUCK = 0.05  # in badness: of a reward or a GAN's score, even if two seeds happen to agree

# The model of the scores
NOISE_AT_FIRST, STEPS_AT_FIRST = 0.01, 500  # the noise of a run of up to so many steps; it falls with their root
LEAST_NOISE = 0.001
SHARE_OF_LOSS = 0.25  # beside an accuracy, whose steps are coarse on a small validation set
FLATTERY_OF_AVERAGING = 4  # times the noise: Schedule-Free leads by so much in miniatures, and not in full runs
COLLAPSE = 0.25  # a rise in badness above the best rate that marks a cliff, though the loss stayed finite
FAR_WORSE = 0.7
STEEPER_ABOVE = 3  # a bowl's upper side may be this much steeper than its lower, and be no cliff
CLIFF_MARGIN = 2  # closer to a rate that diverged, some seeds diverge too
CLIFF_DRIFT = -0.2  # a longer run stays longer at its peak
LARGE_GAP = 0.1  # between validation and training loss, as a share of the first

# The belief about the best rate: each of these is a range of what is plausible
DEPTHS = np.geomspace(0.0004, 1, 9)  # a large model's bowl rises by 0.1% an octave, and a small one's by far more
STEEPNESS = np.array([1.0, 3.0, 8.0])
NOISE_FACTORS = np.array([0.5, 1.0, 3.0, 10.0])
MISFIT = 0.3  # far from its bottom, a real curve departs from the bowl by this share of its rise
DEEPEST_RISE = 3  # a loss that falls to nothing makes a well, which no bowl would fit
REACH = 3.3  # octaves from the best trial, beyond which curves level off
# Published exponents for how the best rate falls with a run's length lie from 0.08 to 0.32. Overfitting steepens it.
DRIFTS, DRIFT_SPREAD = np.linspace(-1.2, 0.6, 37), 0.22
USUAL_DRIFTS = {100: -0.22, 1000: -0.08}  # by the longest miniature's steps: a very short run wants haste above all
WANDER = 0.3  # octaves by which the best rate at one length may lie off that line

# A comparison of settings
RUNS_FOR_A_SETTING = 3  # one for its rate, one in full, and one more seed
LEAST_RUNS_FOR_A_SETTING, LEAST_TO_PREDICT_A_SETTING = 2, 0.3
MOST_FOR_A_RATE = 5.9  # runs; from 6 on, a search would spend one on its baseline's second seed
MOST_SEEDS = 10  # a difference that needs more is too small to matter
ROUGH_RATE_ERROR = 0.15  # in badness: above it, the user is told that a setting's rate is poorly known
SHARE_OF_A_SETTING = 0.9  # of its run for miniatures; the rest may add up to a further seed for a close call
OCTAVES_OFF = 0.5  # from its best, a predicted peak typically lies
USUAL_RATE_ERROR, UNKNOWN_RATE_ERROR = 0.03, 0.5  # in badness: the least without a whole bowl, and from one rate alone
FAR_BEHIND = 0.25  # of the leader's score: further seeds of such a setting would hardly change the order

# A race to a target
RACE_EVALUATIONS = 10
RACE_FIRST_LENGTH = 1 / 27
RACE_CLOSE_ENOUGH = 1.1  # it ends when a failed length is within this factor of the fastest
FURTHER_SEEDS = 2  # and one more if they disagree
RACE_TO_SPARE = 1.15  # on the length at which the target is expected
RACE_SHARE_FOR_ONE_LENGTH = 0.2  # most of the budget is left for closing in, and for further seeds
RACE_TIMESCALE = 1.0
RACE_LAG_TO_MAKE_UP = 0.4  # in badness: half as many errors again as the leader
STEEP = 0.1  # a difference in badness between neighbouring rates that shows the best to be well beyond them
