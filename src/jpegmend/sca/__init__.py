"""Self-compensation and alignment, the paper's first stage."""

# A network is fed by the revision that it learnt from. The first starts no segment at the jumps
# between neighbours in a row.
REVISION = 2
FIRST_REVISION = 1
STAGES = ("sca", "sca_unaligned")
