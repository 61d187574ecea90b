# The deployments. `nightcast schedule` serves them on one machine; `prefect deploy --all` hands them to the
# work pool `nightcast`, whose workers run them in this folder. docs/nightly.md lists the flows' parameters.
name: nightcast

deployments:
  - name: nightly
    entrypoint: flows.retrain
    schedules:
      - cron: "0 2 * * *"
        timezone: UTC
    concurrency_limit: 1
    parameters: {}  # for example {push: true, notify: slack-webhook/alerts}
    work_pool: &pool
      name: nightcast

  - name: on-demand
    entrypoint: flows.forecast
    work_pool: *pool

  - name: on-demand
    entrypoint: flows.promote
    work_pool: *pool

  - name: on-demand
    entrypoint: flows.rollback
    work_pool: *pool

  - name: on-demand
    entrypoint: flows.hold
    work_pool: *pool

  - name: on-demand
    entrypoint: flows.release
    work_pool: *pool
