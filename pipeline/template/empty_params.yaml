# The only file to edit. `nightcast add FILE` writes a dataset for you; docs/params.md lists every key.
format: 1

# What a dataset gets unless it says otherwise.
defaults:
  models: auto
  lookback: auto
  preset: default
  promotion: {mode: auto, min_improvement: 0.01, max_age: 30d}
  tracking: {mode: auto, project: nightcast}

# What a run removes, so that the project stays within its disk.
retention: {keep: 14d, forecasts: 60}

# Each entry is a DVC stage for each dataset, and `nightcast add` writes those that a dataset needs.
# An entry holds a model's settings, and a variant names its architecture:
#   timemixer_wide: {architecture: timemixer, width: 32}
models:
  ensemble: {}

datasets: {}
