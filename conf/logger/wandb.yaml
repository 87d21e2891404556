# Weights & Biases beside the CSV log. Without a login it works offline.
wandb:
  project: ${oc.env:WANDB_PROJECT,jpegmend}
  entity: null
  offline: false
