"""From a job's settings to its run: plans, keys, ranks, devices and tracking."""
