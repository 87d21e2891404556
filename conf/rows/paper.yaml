# The paper's methods. Its figures, PSNR / SSIM, are copied from Liu, Wang, Yap and Chau, CVPR 2023.
# docs/comparing.md explains a row's keys.
bicubic:
  label: Bicubic thumbnail
  tables: [methods, super_resolution, blur, ber_curve, pairs, release]
  paper:
    super_resolution: [30.94 / 0.88, 29.79 / 0.82]

standard:
  label: Standard decoder

robust:
  label: Robust decoder
  paper:
    methods: [12.41 / 0.58, 12.38 / 0.64, 12.37 / 0.70]

sca:
  label: SCA
  tables: [methods, ber, ber_curve, bursts, pairs, release]
  paper:
    methods: [14.34 / 0.72, 14.32 / 0.75, 14.31 / 0.78]
    ber:  # at 1e-4, 1e-5 and 1e-6
      - [13.44 / 0.45, 12.29 / 0.57]
      - [16.77 / 0.70, 16.06 / 0.77]
      - [17.46 / 0.73, 15.82 / 0.74]

srmd:
  label: SRMD
  overrides: [model=srmd]
  enlarges: true
  tables: [super_resolution]
  paper:
    super_resolution: [33.37 / 0.92, 31.66 / 0.87]

usrnet:
  label: USRNet
  overrides: [model=usrnet]
  enlarges: true
  tables: [super_resolution]
  paper:
    super_resolution: [32.78 / 0.92, 31.18 / 0.86]

epdn:
  label: SCA + EPDN
  overrides: [model=epdn]
  tables: [methods, pairs, release]
  paper:
    methods: [33.51 / 0.94, 33.25 / 0.94, 33.40 / 0.95]

without_sca:
  label: Without SCA
  overrides: [experiment=without_sca]
  tables: [ablations]
  paper:
    ablations: [33.88 / 0.92, 33.52 / 0.91]

without_alignment:
  label: Without block alignment
  overrides: [experiment=without_alignment]
  tables: [ablations]
  paper:
    ablations: [36.50 / 0.95, 35.01 / 0.92]

without_fusion:
  label: Without Laplacian fusion
  overrides: [experiment=without_fusion]
  tables: [ablations]
  paper:
    ablations: [36.65 / 0.95, 36.16 / 0.93]

without_edge_and_charbonnier:
  label: Without edge and Charbonnier losses
  overrides: [experiment=without_edge_and_charbonnier]
  tables: [ablations]
  paper:
    ablations: [41.27 / 0.98, 39.53 / 0.97]

gca:
  label: SCA + GCA
  overrides: [model=gca]
  tables: [methods, ablations, super_resolution, ber, blur, ber_curve, pairs, release]
  paper:
    methods: [42.05 / 0.98, 40.09 / 0.97, 38.92 / 0.97]
    ablations: [42.05 / 0.98, 40.09 / 0.97]
    super_resolution: [42.05 / 0.98, 40.09 / 0.97]
    ber:
      - [32.41 / 0.86, 35.45 / 0.92]
      - [39.00 / 0.94, 41.76 / 0.97]
      - [41.39 / 0.95, 41.85 / 0.97]
