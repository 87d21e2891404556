# The CSV log alone.
wandb: null
