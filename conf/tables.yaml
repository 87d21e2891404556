defaults:
  - base
  - _self_

tables:
  only: null  # a list of: methods, ablations, super_resolution, ber, blur, ber_curve, bursts, pairs
  without: []  # rows to leave out, by method or model, such as [usrnet,exact]
  pairs: null  # a folder with intact/ and damaged/, for the table of that name
  burst_flips: [10, 25, 45]  # the columns of the table bursts, which needs damage=burst
  dry_run: false  # true prints the plan, and does nothing
  train: true  # false shows the runs that are not finished as missing
  evaluate: true
  source: null  # a tables.json to render again, without pictures and without running anything
  output: ${paths.root}/tables/${profile.name}
