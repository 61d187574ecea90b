format: 1
defaults:
  tracking:
    mode: disabled
models:
  ets: {}
  lightgbm:
    rows: 2000
    rounds: 8
    leaves: 4
  ensemble: {}
datasets:
  shop:
    source:
      path: sales.csv
      id:
      - store
      - item
    horizons:
    - 7
    targets:
    - units
    known:
    - promo
    - price
    static:
    - region
    future: plan.csv
    events: events.csv
    adjustments: agreed.csv
    exclude:
    - from: '2024-07-02'
      to: '2024-07-03'
      ids:
      - 1/tea
    id_columns: true
    quantiles:
    - 0.9
    hierarchy:
    - []
    - - region
    models:
    - ets
    - lightgbm
    - ensemble
