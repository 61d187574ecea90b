format: 1
defaults:
  tracking:
    mode: disabled
models:
  seasonal_naive: {}
  regression: {}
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
    promotion:
      mode: approve
    outputs:
    - ../published/forecast.csv
    - path: sqlite:///../published/shop.db
      table: forecasts
    models:
    - regression
