# What every data set has. A data set's file adds `listing._target_`. docs/data.md has the protocol.
folder: null
test_folder: null  # replaces the test split
listing:
  folder: ${data.folder}

# Held out from the training pictures, where the data set has no such split.
val_share: 0.05
test_share: 0.15

shape: null  # [width, height]: every source is scaled to cover that, and cut to it
max_side: null  # larger sources are scaled down to this before they are encoded
side: 1024  # the usual longest side, which the paper profile sizes its networks by
quality: 75
subsampling: "4:2:0"
optimize: false  # Huffman tables

cache: full  # full | compact, which makes most pictures again when they are read

seed: 0
copies: {train: 1, val: 1, test: 1}  # differently damaged files for each source and BER
downscale: 1  # of the stage outputs and the truth, after damage at full size
thumbnail_side: 160
sca_revision: null  # null: the latest, but a network stays with the one that it learnt from
