defaults:
  lookback: 24
  tracking:
    mode: disabled
  training:
    epochs: 2
    steps_per_epoch: 4
    precision: float32
models:
  timesmr_patch:
    width: 4
    patch_width: 4
    sizes:
      - 1
      - 4
  timesmr_down:
    width: 4
    sizes:
      - 1
      - 4
  timemixer:
    width: 4
    feed_forward: 4
  timepro:
    width: 4
  unimixer:
    width: 4
    feed_forward: 4
    heads: 2
    global_factor: 2
  mr_transformer:
    width: 4
    feed_forward: 4
    heads: 2
    filters: 2
    kernel: 4
  naive: {}
  seasonal_naive: {}
  ridge: {}
  dlinear: {}
  patchtst:
    width: 4
    feed_forward: 4
    heads: 2
  itransformer:
    width: 4
    feed_forward: 4
    heads: 2
datasets:
  waves:
    source:
      path: waves.csv
      timezone: Europe/Berlin
    horizons:
      - 4
    lookback: 16
    groups:
      ends:
        - a
        - c
    validation:
      ranges:
        a:
          min: 0
  series:
    source: series.csv
    horizons:
      - 4
    lookback: 8
    models:
      - ridge
format: 1
