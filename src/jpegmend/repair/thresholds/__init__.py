"""The repair's tuned thresholds, a file for each step, and a record for each module.

Each record names its origin. "By trial" means that its values were set one at a time, by their
effect on `library/tune`, `photos` and `drawn` of the benchmarks' corpus; judge a change with
`experiments/benchmarks/baseline.py`. Scores, odds, costs and margins count in bits. Budgets of time
or memory, and facts of the format, stay beside their code. The trained model is in `model/*.npz`.

Kernels take these values as constants, so a change here compiles them again.
"""
