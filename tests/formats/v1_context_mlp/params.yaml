defaults:
  lookback: 24
  tracking:
    mode: disabled
  training:
    epochs: 2
    steps_per_epoch: 4
    precision: float32
models:
  ridge: {}
  context_mlp:
    width: 4
    summary: 2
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
      - context_mlp
format: 1
