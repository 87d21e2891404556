"""Working through many files: plans, workers, outputs, the manifest and reports."""
