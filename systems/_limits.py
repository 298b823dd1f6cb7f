"""The greatest sizes of the built-in systems. docs/limits.md prints this table."""

from meanfield import Limit

CAPACITY = Limit(1_000_000, "units of capacity in a loss network")
NODE_STATES = Limit(3_000_000, "listed numbers of a loss network (a node's states × classes)")
CLASSES = Limit(2_500, "CSMA classes")
BUFFERS = Limit(10_000_000, "entries of a CSMA state (classes × levels or buffer)")
ACTIVITY_STATES = Limit(1_000_000, "listed activity states of CSMA")
REFINED_ACTIVITY = Limit(2_000, "activity states of CSMA in a refinement")
PAIR_LEVELS = Limit(2_048, "listed levels of the pair approximation")
SERIES_STEPS = Limit(30_000_000, "steps of a light-traffic series")  # minutes, and about 2 GB
JOINT_SERIES = Limit(20_000_000, "numbers in a joint series (states × (ring + order))")
CONTRIBUTION_LEVELS = Limit(256, "levels of a ring with a contribution function")
RING = Limit(100_000_000, "simulated queues on a ring")
GRAPH = Limit(5_000_000, "neighbours in a simulated regular graph (n × degree)")
SITES = Limit(1_000_000, "ASIP sites made from a profile or by the command")
COVARIANCE_SITES = Limit(2_000, "ASIP sites with covariances")
LATTICE_RUN = Limit(100_000_000, "particles and counts in the ASIP's own simulation")
LATTICES = Limit(10_000_000, "counts in a mean of ASIP lattices (n × sites)")
REPLICAS = Limit(1_000_000, "replicas in a system's own simulation")
CUSTOMERS = Limit(10**12, "customers of the controlled queue (events × replicas)")  # about a day
BUSY_PERIODS = Limit(20_000_000, "busy periods of the controlled queue")
