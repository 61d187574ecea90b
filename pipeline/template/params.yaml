# The only file to edit. `nightcast add FILE` writes a dataset for you; docs/params.md lists every key.
format: 1

# What a dataset gets unless it says otherwise.
defaults:
  lookback: auto
  preset: default
  promotion: {mode: auto, min_improvement: 0.01, max_age: 30d}
  tracking: {mode: auto, project: nightcast}

# What a run removes, so that the project stays within its disk.
retention: {keep: 14d, forecasts: 60}

# Every model that a dataset may list, with any settings of your own. A variant names its architecture:
#   timemixer_wide: {architecture: timemixer, width: 32}
models:
  naive: {}
  seasonal_naive: {}
  drift: {}
  ets: {}
  theta: {}
  regression: {}
  croston: {}
  lightgbm: {}
  step_mlp: {}
  chronos: {}
  ridge: {}
  dlinear: {}
  patchtst: {}
  itransformer: {}
  timesmr_patch: {}
  timesmr_down: {}
  timemixer: {}
  timepro: {}
  unimixer: {}
  mr_transformer: {}
  context_mlp: {}
  context_mlp_profile: {architecture: context_mlp, profile: auto}
  ensemble: {}

datasets:
  # Hourly weather at New York's three airports in 2013, from nycflights13 (CC0).
  sample:
    source:
      path: data/raw/nyc_weather.csv
    horizons: [24]
    # Every model competes here. Without this line, the data's shape and the device decide which do.
    preset: best
    groups:
      newark: ["EWR/*"]
      kennedy: ["JFK/*"]
      laguardia: ["LGA/*"]
    # A short training, so that a first run takes minutes. Remove this line for the full recipe.
    training: {epochs: 3, steps_per_epoch: 80}
    validation:
      ranges:
        "*/wind_speed": {min: 0, max: 150, action: mask}
        "*/humid": {min: 0, max: 100, action: mask}
