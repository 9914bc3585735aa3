"""The constants that can change an answer, by method, each with its reason.

Those that only set a solver's pace or a numerical tolerance stand beside their code.
"""

# --- Splines

# A wave with this many half-periods over the ranks keeps half of a line's prior variance.
HALF_POWER = 3.0
# The paper's exponent, by which the first step has more knots than would be best.
UNDERSMOOTH = 0.01
# Up to this share of values is far out if a gap of this many times the others' range cuts it off.
FAR_SHARE, FAR_GAP = 0.01, 3.0

# --- The weak prior of a fit

# Its SD, in logits or their like. Covariates need only be kept finite, so theirs is much wider.
PRIOR_SCALE, COVARIATE_WIDTH = 2.5, 10.0
# A prior this many times wider is as good as none, yet keeps every estimate finite.
WIDE = 1e3
# With this many observations for each coefficient, or under this many covariates, it is left alone.
PLENTY, MANY_COVARIATES = 50.0, 5
# Laplace's method finds the curves' width too narrow for strong effects, so it is widened.
WIDEN_CURVES = 1.3
# The widths tried for main effects. Under a nonlinear link these grow once strong SNPs are in.
MAIN_WIDTHS, WIDEN_MAIN = tuple(0.6**k for k in range(9)), 3.0

# --- Curves of learned smoothness

# An environment gets this many knots times n^(1/4), up to the second number.
KNOTS, MOST_KNOTS = 2.8, 22
# Up to this many uneven values, as of field trials, are joined by straight lines, in pieces of at
# most this share of the range. Close trials can differ, and a spline through them swings far.
FEW_VALUES, LONGEST_PIECE = 25, 0.08
# So are tight clusters of values, with this share of the range in such long gaps between them.
CLUSTERED = 0.7
# The shapes' shares. Each is a kernel, its bend or its length as a share of the range, and whether
# the tails are drawn in first. Most real curves are simple, and the data soon show one that is not.
CURVE_SHAPES = {
    ("line", 0.0, False): 0.3, ("line", 0.03, False): 0.15, ("line", 0.03, True): 0.06,
    ("parabola", 0.7, False): 0.12, ("parabola", 0.5, True): 0.06,
    ("smooth", 0.35, False): 0.08, ("smooth", 0.2, False): 0.06, ("smooth", 0.25, True): 0.06,
    ("smooth", 0.13, True): 0.05, ("smooth", 0.07, True): 0.02,
    ("bent", 0.5, True): 0.04, ("rough", 0.5, True): 0.02,
}  # fmt: skip
# A curve may also be flat but for one of this many stretches; their width, and their joint share.
BUMPS, BUMP_WIDTH, BUMP_SHARE = 7, 0.09, 0.04
# With nobody within about this share of the range, a curve's variance gains this many times itself.
NEAR, UNSEEN = 0.04, 2.0
# Sizes run from this many standard errors to this many logits or their like, by this factor.
SMALLEST_CURVE, LARGEST_CURVE, SIZE_STEP = 2.2, 10.0, 1.5
# The prior on shapes counts for this many curves, and that on sizes for this many. A curve speaks
# for sizes this many steps from its own.
SHAPE_CONVICTION, SIZE_CONVICTION, SIZE_SPREAD = 8.0, 1.0, 1.2
# The odds of a flat curve, before the others are seen; and what a curve counts for beside one that
# shares neither its SNP nor its environment.
FLAT_ODDS, UNRELATED_CURVES = 0.6, 0.25
# Near separation the posterior has long tails. Variances grow by this share, times the square of
# the variance that the curves leave in a row's logit.
LONG_TAILS = 0.15
# In errors, a curve may depart from its shape over stretches of this length. The SDs are these
# multiples of its slope and of its curvature. Without them, bands miss kinks and peaks.
LOCAL_LENGTH, LOCAL_SHIFT, LOCAL_BLUR = 0.05, 0.03, 0.002
# At an end it may depart with this share of its own variance, fading over this share of the range.
END_VARIANCE, END_WIDTH = 0.7, 0.08
# Up to this many SNPs all have their curves in the fit. Of more, those do whose interaction has
# this p-value or false discovery rate, up to the same number.
MOST_CURVED, CURVED_P, CURVED_Q = 20, 0.005, 0.1
# The curves of the others are adjusted for those of any SNP with this squared correlation.
LINKED_R2 = 0.05

# --- The noise

# The family's variance stands unless the data reject it at this level, so most get the plain GLM.
VARIANCE_LEVEL = 0.01
# The log Bayes factor that a smooth variance needs against a constant one.
CONVINCING = 2.5
# No genotype has less than this share of the variance, or its rows alone would decide the fit.
LEAST_BY_SNPS = 0.2
# Outliers are winsorized at this many SDs, which hardly touches a normal outcome.
WINSORIZE = 3.0
# Selection could hardly tell two noises apart whose log variances and shares of variance differ
# by less than the first, and whose alphas and winsorized outcomes by less than the second.
SAME_SHARE, SAME_SCALE = 0.02, 0.05
# The ratio of shared to own variance lies within these, which are as good as zero and infinity.
VARIANCE_RATIOS = (1e-5, 1e3)
# A further component's part of the shared variance is one of these; each costs a decomposition.
COMPONENT_PARTS = (0.0, 0.15, 0.35, 0.65, 1.0)
# Random slopes or curves are kept at this level. It is lenient, since needless ones cost little.
CURVES_LEVEL = 0.05
# Their covariance is left free only with this few parameters, and this many groups for each.
MOST_COVARIANCES, UNITS_PER_COVARIANCE = 140, 2.0
# The prior SD of the noise's log share of the variance. It decides only where the data cannot.
NOISE_SD = 5.0
# Folds keep half sibs (0.25) together and not cousins (0.125), while no family has over this share.
CLOSE_KINSHIP, LARGEST_FAMILY = 0.18, 0.1

# --- The polygenic background

# "auto" tries it with this many people and SNPs. It is kept if, beyond so many of its largest
# effects, it predicts this share of what the covariates leave.
BACKGROUND_PEOPLE, BACKGROUND_SNPS = 4000, 1000
SPARSE_SNPS, POLYGENIC_SHARE = 30, 0.01
# In the first look for small effects, no SNP counts for more than this genome-wide chi-square.
GENOME_WIDE = 30.0
# The prior's variances, in units of a SNP's squared standard error, start here and are this many.
SMALLEST_BACKGROUND, BACKGROUND_SIZES = 1.0, 8
# The prior SD of the share by which one SD of a modifier amplifies the background.
AMPLIFICATION_SD = 0.3
# Its degrees of freedom are measured by adding noise of this SD, relative to the outcome's.
PROBE = 0.3
# So many parts are left out in turn, where the SNPs have no chromosomes, or very many.
SEGMENTS, MOST_CHROMOSOMES = 20, 40
# So many axes of ancestry are looked for. One is kept if the genome's halves agree this well on it.
ANCESTRY_AXES, ANCESTRY_AGREEMENT = 10, 0.5
# With more people than this, kinship="auto" is the background and a sparse matrix.
DENSE_KINSHIP = 5000

# --- Selection

# Unless the user says otherwise, it stops at so many SNPs; or beside the background, so many.
MOST_SELECTED, MOST_POLYGENIC = 200, 2000
# It is repeated at most this often, with the noise learned anew around the SNPs found.
SELECTION_ROUNDS = 3
# What inflates a SNP's test by less than this hardly changes what is selected.
HARMLESS_INFLATION = 1.05
# The evidence is tempered if shuffled residuals reach its inflation less often than this. Tempering
# costs much power, so the level is strict.
INFLATION_LEVEL = 0.002
# The smallest size of an effect, in standard errors of a constant one. Less is as good as none.
SMALLEST_EFFECT = 2.0
# The shares of the varying shapes, each a power and a bend as in ``curve_shape`` and a factor:
# smooth, straight, rough, and slight beside a larger constant.
SELECTION_SHAPES = {(1, 1, 1): 0.4, (1, 0, 1): 0.2, (0.25, 1, 1): 0.2, (1, 1, 0.25): 0.2}
# Beside random curves, this share of the varying effects is shaped as those curves are.
LIKE_BACKGROUND = 0.5
# Those shares count for this many SNPs; with this chance an effect's size is unlike the others'.
CONVICTION, ATYPICAL = 3.0, 0.35
# The odds against each set size, given the one before. With all sizes alike, a study without any
# effect would select a SNP nearly one time in twenty.
FIRST_ODDS, LATER_ODDS = 2.0, 1.3
# The odds against one more SNP never fall below this, however few candidates are left.
LEAST_ODDS = 10.0
# A path ends once it holds twice its best set and this many SNPs more, or at this small a penalty.
GENEROUS, SMALLEST_PENALTY = 20, 1e-4
# Once this many sets running lie this far below the best, larger ones are not worth a fit.
HOPELESS_SETS, HOPELESS_MARGIN = 3, 10.0
# After each pass the search weighs this many outsiders, and a member's nearest rivals in LD.
POOL, RIVALS, RIVAL_R2 = 16, 4, 0.25
# It misjudges a move by a few units of log evidence, so this many near misses are refitted too.
MARGIN, TRIES = 3.0, 6
# Strong effects hide each other under a nonlinear link, so several may only pay off together.
LOOK_AHEAD, DEEPEST = 3, 8.0
# Beside the background, a SNP with this log Bayes factor for its curves counts as one that varies.
CLEARLY_VARIES = 6.0
# From this many observations on, the evidence keeps each pair of SNPs' cross-products.
LARGE_SAMPLE = 2500
# They are worked out anew once the rows' weights have changed by this share.
SAME_WEIGHTS = 0.04
# Proxies are reported from the customary r², and stored from a lower, to outlive remove_data().
PROXY_R2, STORED_R2 = 0.8, 0.5

# --- Errors, tests and bands

# With fewer groups than this, their spread cannot estimate a variance.
ENOUGH_GROUPS = 30
# A residual is never inflated by more than the inverse root of this.
LEAST_SPARE = 0.05
# A direction on which the data have less than this share of the say is not tested.
SILENT = 1e-3
# A stratum smaller than this keeps its size in the bootstrap, or some resamples would lack it.
RARE_STRATUM = 20
# Up to this many folds learn the curves' smoothness anew; more take one Newton step each.
MOST_REFITS = 20
# A resample's refit ends with the step that gains less than this, in units of a chi-square.
REFIT_TOLERANCE = 0.02
# Where no row has more leverage than this, the sample's curvature serves for a refit's first steps.
SMALL_LEVERAGE, SHARED_STEPS = 0.35, 6
# The false discovery rate of the SNPs that are said to vary.
VARYING_RATE = 0.05
# Bands err on the wide side, so a shape that its Wald test rejects this firmly is not offered.
RULED_OUT = 1e-3

# --- The scan

# A default spline is tested on this many of its smoothest columns; more would cost power.
SCAN_COLUMNS = 4
# Below this p-value the moments no longer give the tail, and the saddlepoint is used.
SADDLEPOINT = 1e-3
# Tests above this p-value are not worth correcting for a SNP's effect on the variance.
NOTABLE_P = 0.2
# A simpler effect with a statistic above this, and this share of the rows, is fitted first.
STRONG, STRONG_SHARE = 15.0, 0.002

# --- Shared scores and meta-analysis

# The agreed splines' interior knots: enough to follow a scan's curves where people are dense.
AGREED_KNOTS = 19
# A cohort shares each environment's scores on this many of its own smoothest columns.
SHARED_COLUMNS = 8
# Scores are linear in the genotypes. None is shared of a SNP with fewer carriers than the first,
# or on a column where one person would have more than the second share of the say.
SHARED_CARRIERS, MOST_LEVERAGE = 10, 0.5
# Only a SNP with a p-value below this is worth an information matrix of its own.
OWN_MATRIX_LEVEL = 0.01
# The customary minor allele frequency up to which it tells the strand of an A/T or C/G variant.
PALINDROME_MAF = 0.4
# Frequencies this far apart, in more than this share of the variants, suggest mislabelled alleles.
FREQUENCY_GAP, MOST_DIFFERING = 0.2, 0.05
# A cohort that shares less than this part of its variants may be on another genome build.
LEAST_SHARED = 0.2
# Two cohorts' z scores differ by the root of two. With less than this they are the same people.
SAME_SCORES = 0.4
# Other units are suspected from this share outside the range, from SDs in this ratio, or from
# means and SDs both in this one, which is just below that of pounds to kilograms.
MOST_OUTSIDE, OTHER_SPREAD, OTHER_LEVEL = 0.2, 5.0, 1.7

# --- The Bayesian fit

# In each regime: how probable it is to vary with one more modifier, against not, and the regime's
# own probability. With one to four modifiers, about half of all effects are then constant.
# The first two serve traits with many SNPs, of which few vary.
REGIMES = {0.005: 0.02, 0.03: 0.05, 0.15: 0.23, 0.5: 0.35, 1.2: 0.2, 3.0: 0.15}
# The expected number of SNPs is at least the first, and at most these shares of the SNPs and rows.
FEWEST_EXPECTED, MOST_OF_SNPS, MOST_OF_ROWS = 0.125, 0.9, 0.1
# The shape of the inverse gamma prior on the expected number. With a heavier tail, a few clear SNPs
# let in many that the data can neither show nor rule out. In a binary outcome those stand in for
# its noise, and all the effects grow to match.
SPARSITY_SHAPE = 7.0
# So many trials follow the model without SNPs: a catalytic prior. Without them,
# effects that nearly separate a binomial outcome can all grow together at no cost.
NULL_TRIALS = 2
# The coefficients are taken to use up at most this part of a row's information.
MOST_USED = 0.75
# Random curves that leave binary rows less than this share of their variance have overfitted, and
# the posterior would trust those rows blindly. Related rows then share levels only.
LEAST_BINARY_NOISE = 0.1
# Below this, an inclusion probability is better told by the conditional ones than by the draws.
RARE_PIP = 0.005
# Beside the background, so many SNPs of a chromosome are sampled, and so many of them may vary.
# The draws keep those of at least this probability, and the background stands for the rest.
SAMPLED_SNPS, SAMPLED_CURVES, KEPT_PIP = 1000, 48, 0.02
# There, a SNP whose rough chance of varying is below this is taken to be constant.
LEAST_VARYING = 0.002
# The share of varying effects that are lines. The others have a power and a bend, as in
# ``curve_shape``: very smooth, smooth, rough, or nearly straight. Each centre prefers one of three.
LINE_SHARE, CURVES = 0.3, [(2.0, 1.0), (1.0, 1.0), (0.25, 1.0), (1.0, 0.25)]
PREFERENCES = [[0.8, 0.12, 0.03, 0.05], [0.2, 0.55, 0.1, 0.15], [0.15, 0.3, 0.45, 0.1]]
# The SD of a log size about its centre, and the share of blocks that ignore the centre.
SPREAD, OUTLYING = 0.35, 0.2
# On the rough side: what a main effect cannot fit may pass for an interaction.
MAIN_SMOOTHNESS = 0.5
# Credible sets as in susieR. A SNP less probable than the third adds next to nothing to one.
SET_LEVEL, SET_PURITY, NOTABLE = 0.95, 0.5, 5e-4
# No more SNPs than this are considered for the sets, as all their correlations are stored.
MOST_NOTABLE = 4000
# Fewer draws than this say nothing of a curve's spread.
LEAST_DRAWS = 50

# --- What is worth a warning

# Chains beyond these customary limits have not mixed.
MOST_R_HAT, LEAST_ESS = 1.05, 100
# A rare event has few effective draws, yet a well-known probability: that is judged by its error.
MOST_ERROR, LEAST_PIP = 0.05, 0.05
# By default, chains that have not mixed are doubled in length up to this many times.
DOUBLINGS = 3
# But not beyond this much work, which is a few minutes': see ``_affordable`` in the Bayesian fit.
MOST_WORK = 200_000
# With this many times the expected number of SNPs, the prior is holding the probabilities down.
SURPRISE = 5
# Below so many events in all, events per parameter, or carriers, large-sample errors are rough.
FEW_EVENTS = 20
FEW_PER_PARAMETER, FEW_CARRIERS = 5.0, 5
# One person should not move a SNP's effect by as many standard errors as make it significant.
INFLUENTIAL = 2.0
# The p-value of a SNP's association with a modifier; small, as there are many pairs.
ASSOCIATED = 1e-3
# The share of Bayesian fits that are told of too few knots although they have enough.
MISFIT = 0.01
# Fewer SNPs than this give neither a kinship nor an inflation factor. Some inflation is usual.
FEW_MARKERS, INFLATED = 200, 1.1
# Inflation is put down to structure if the genome's halves agree by this many standard errors.
STRUCTURE_Z = 2.5
# A variance this many times the family's matters, if chance gives it less often than this.
OVERDISPERSED, OVERDISPERSED_LEVEL = 1.25, 1e-4
# With a bias of this many standard errors, a 95% interval covers 92% of the time.
BIASED = 0.5
