# Test MSE as the papers give it, by horizon or as the mean over 96, 192, 336 and 720.
# `best` is the lowest mean in any of the five papers' tables at lookback 96.
etth1:
  best: 0.419
  timesmr_patch: {96: 0.375, 192: 0.429, 336: 0.470, 720: 0.488, mean: 0.440}
  timesmr_down: {96: 0.374, 192: 0.427, 336: 0.466, 720: 0.478, mean: 0.436}
  timemixer: {96: 0.375, 192: 0.429, 336: 0.484, 720: 0.498, mean: 0.447}
  timepro: {96: 0.375, 192: 0.427, 336: 0.472, 720: 0.476, mean: 0.438}
  mr_transformer: {24: 0.354, 48: 0.410}
  dlinear: {mean: 0.456}
exchange:
  best: 0.351
  timesmr_patch: {mean: 0.353}
  timesmr_down: {mean: 0.359}
  timemixer: {mean: 0.391}
  timepro: {96: 0.085, 192: 0.178, 336: 0.328, 720: 0.817, mean: 0.352}
  unimixer: {mean: 0.351}
  dlinear: {mean: 0.354}
ettm1:
  best: 0.375
  timesmr_patch: {mean: 0.375}
  timesmr_down: {mean: 0.377}
  timemixer: {mean: 0.381}
  timepro: {mean: 0.391}
  unimixer: {mean: 0.388}
weather:
  best: 0.239
  timesmr_patch: {mean: 0.239}
  timesmr_down: {mean: 0.239}
  timemixer: {mean: 0.240}
  timepro: {mean: 0.251}
  unimixer: {mean: 0.241}
