defaults:
  - base
  - rows: [paper, authors, ours]  # and every file in rows/ of a --config-dir
  - _self_

tables:
  only: null  # of: methods, ablations, super_resolution, ber, blur, ber_curve, bursts, pairs, release
  without: []  # rows to leave out, such as [usrnet,exact]
  pairs: null  # a folder with intact/ and damaged/, for the table of that name
  release: null  # a clone of the authors' repository, for their weights and outputs
  burst_flips: [10, 25, 45]  # the columns of the table bursts, which needs damage=burst
  dry_run: false  # true prints the plan, and does nothing
  train: true  # false shows the runs that are not finished as missing
  evaluate: true
  source: null  # a tables.json to render again, without pictures and without running anything
  output: ${paths.root}/tables/${profile.name}
