"""The thresholds by which the default rule splits and divides. docs/rules.md says what each is worth.

Those of the valleys, the tests, the components and the second look stand beside their own code.
"""

# The evidence for a bottleneck

DECISIVE = 70.0
"""Evidence that will do anywhere. Lines, rings and pieces cut from a cloud reach 50."""
STRUCTURELESS = 17.0
"""Evidence that Gaussian and uniform clouds seldom reach. It will do for the first split of a shape."""
WIDER_THAN_A_LINE = 2.0
"""An eigengap this many times a line's needs half the evidence. A ring's is 1.8 times."""
RIVAL = 3.0
"""Evidence within this factor of other evidence is of the same order."""
ONE_LINK = 0.1
"""Divided by n, about the rate at which one edge drains a graph. Slower rates are all alike."""
SLACK = 0.02
"""Added to the share that the modes miss, so that a perfect fit does not count without limit."""
ONE_NEIGHBORHOOD = 10
"""Clusters of about this many items look crisp by chance."""

# Replicates

FEW_ITEMS = 100
"""Among up to this many, one neighbourhood can span several groups."""
APART, BARELY_APART = 2.0, 1.3
"""The nearest two groups' distance over the widest group's width: as a rule, and given many coincidences."""
COINCIDENCES, COINCIDENCES_IF_COVARYING, MANY_COINCIDENCES = 16, 4, 40
"""Each item beyond a group's first is close to it in every dimension. So many such cases are no chance."""

# Whether a group is more than one cloud

TRACY_WIDOM = 3.0
"""Units of that law above the edge of noise, which noise passes about twice in a thousand times."""
MANY_FEATURES = 50
"""Among this many, the first component must be twice what noise gives. The excess falls as their square."""
LEADING_NOISE = 1.5
"""The first of the leading components of noise over their mean, where its features differ in spread."""
SKEWED = 5.0
"""Standard errors. Many groups are tested, so the usual two would be passed by chance."""
CLIP = 3.0
"""Standard deviations. One large count must not pass for a direction."""

# Dividing such a group

PENALTY = 0.6
"""The weight of chance in a partition's persistence. Modularity has 1, which cuts real classes up."""
TIMES_THE_REST = 4
"""Joined slices hold at most this many times the other items that they are linked to. More is a continuum."""

# Limits on the work

MOST_CLUSTERS = 40
"""Modes in one spectrum. Every part is searched again, so this is no ceiling."""
MOST_TRIED = 12
"""Partitions are made for every count up to this, and for this many more by falling gap."""
MOST_ROUNDS = 15
"""Of polishing a partition, of setting outlying specks aside, and of pairs of power steps."""
LUMP_FROM = 5000
"""Items from which the graph is lumped into microstates, which the host can search."""
PROBED_CELLS = 16
"""Within a large cluster any near item serves as well as the nearest. With 4, the cells' borders showed."""
COARSE_STATES = 800
"""States for which a dense matrix is cheap. A group of three times as many is lumped to this."""
SAMPLES = (400, 1600, 12800)
"""Plain covariance or skew shows in a few items. Only where it does not are more looked at."""
MOST_ENTRIES = 1 << 23
"""Of such a sample."""
WORTH_A_DEVICE = 30_000
"""Entries from which a Lanczos step takes the host longer than its launches take a device."""
