# Our additions, which the paper doesn't have.
gca_aligned:
  label: SCA + aligned GCA (ours)
  overrides: [model=gca_aligned]
  shrinks: true
  tables: [methods, ber_curve, pairs]

guided:
  label: Guided repair
  tables: [methods, ber_curve, bursts, pairs]

refine:
  label: Guided repair + refiner
  overrides: [model=refine]
  full_size_only: true
  tables: [methods, ber_curve]

exact:
  label: Exact recovery (with the key)
  tables: [methods, ber_curve, bursts]
