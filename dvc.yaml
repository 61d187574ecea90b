# The pipeline's one definition. Datasets, models and horizons come from params.yaml: leave this file as it is.
# Outputs persist because every stage replaces its own in one step. A stage that fails leaves the last good
# result, and `train` keeps the horizons that it has finished.
stages:
  plan:
    desc: Check params.yaml, and fingerprint the sources and the installed code.
    cmd: python -m pipeline.stages plan
    always_changed: true
    params: [defaults, models, datasets]
    outs:
      - out/plan: {persist: true}

  ingest:
    foreach: ${datasets}
    do:
      cmd: python -m pipeline.stages ingest ${key}
      deps:
        - out/plan/${key}/source.json
      outs:
        - data/ingested/${key}.parquet: {persist: true}

  validate:
    foreach: ${datasets}
    do:
      cmd: python -m pipeline.stages validate ${key}
      deps:
        - out/plan/${key}/rules.json
        - data/ingested/${key}.parquet
      outs:
        - data/validated/${key}.parquet: {persist: true}
        - data/validated/${key}.json: {persist: true}

  prepare:
    foreach: ${datasets}
    do:
      cmd: python -m pipeline.stages prepare ${key}
      deps:
        - out/plan/${key}/dataset.json
        - data/validated/${key}.parquet
      outs:
        - data/prepared/${key}: {persist: true}

  train:
    matrix:
      dataset: ${datasets}
      model: ${models}
    cmd: python -m pipeline.stages train ${item.dataset} ${item.model}
    deps:
      - out/plan/${item.dataset}/models/${item.model}.json
      - data/prepared/${item.dataset}
    outs:
      - out/models/${item.dataset}/${item.model}: {persist: true}

  evaluate:
    foreach: ${datasets}
    do:
      cmd: python -m pipeline.stages evaluate ${key}
      deps:
        - out/plan/${key}/contest.json
        - data/prepared/${key}
        - out/models/${key}
      outs:
        - out/evaluation/${key}: {persist: true}
      metrics:
        - out/metrics/${key}.json: {persist: true}
      plots:
        - out/plots/${key}: {persist: true, x: step, y: mse}
        - out/charts/${key}: {persist: true, x: step, y: value, template: lines}

  promote:
    foreach: ${datasets}
    do:
      # The registry changes outside DVC, so this always looks at it. A challenger is judged only once.
      # Under `dvc exp run` it only compares, and `forecast` publishes nothing.
      cmd: python -m pipeline.stages promote ${key}
      always_changed: true
      deps:
        - out/plan/${key}/dataset.json
        - out/evaluation/${key}
      outs:
        - out/decisions/${key}.json: {persist: true}
      metrics:
        - out/gains/${key}.json: {persist: true}

  forecast:
    foreach: ${datasets}
    do:
      cmd: python -m pipeline.stages forecast ${key}
      deps:
        - out/plan/${key}/dataset.json
        - data/validated/${key}.parquet
        - out/decisions/${key}.json
      outs:
        - out/forecasts/${key}: {persist: true}
        - out/monitoring/${key}.json: {persist: true}

  report:
    cmd: python -m pipeline.stages report
    deps:
      - out/plan
      - out/evaluation
      - out/decisions
      - out/forecasts
      - out/monitoring
    outs:
      - out/report.html: {persist: true}
