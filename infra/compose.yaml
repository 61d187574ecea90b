# A Prefect server on PostgreSQL, and a worker that runs one project's deployments. See docs/scaling.md.
#   PROJECT=/path/to/project POSTGRES_PASSWORD=... docker compose -f infra/compose.yaml up --build
# For Google Cloud Storage, add `-f infra/compose.gcs.yaml`, which mounts your key.
# With NIGHTCAST_TOKEN set, `--profile serve` adds the HTTP service. See docs/serving.md.
name: nightcast

x-nightcast: &nightcast
  build:
    context: ..
    dockerfile: infra/Dockerfile
    args:
      TORCH_INDEX_URL: ${TORCH_INDEX_URL:-}
      PRETRAINED: ${PRETRAINED:-yes}
  restart: unless-stopped

services:
  database:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password of letters and digits}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  server:
    <<: *nightcast
    # The server has no login. It listens on the containers' network, and the host publishes it on loopback.
    command: [prefect, server, start, --host, 0.0.0.0]
    ports:
      - 127.0.0.1:4200:4200
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD}@database/prefect
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /home/nightcast/ui
    depends_on:
      database: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health').raise_for_status()"]
      interval: 10s
      retries: 30

  worker:
    <<: *nightcast
    command:
      - sh
      - -ec
      - |
        prefect work-pool create nightcast --type process --overwrite
        prefect --no-prompt deploy --all
        exec prefect worker start --pool nightcast
    user: ${PROJECT_OWNER:-1000:1000}
    environment:
      PREFECT_API_URL: http://server:4200/api
      # These pass from your shell if they are set. Add any other that an address in params.yaml names.
      NIGHTCAST_CHRONOS:
      WANDB_API_KEY:
      DATABASE_URL:
      DB_PASSWORD:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_SESSION_TOKEN:
      AWS_REGION:
      AWS_DEFAULT_REGION:
      AWS_ENDPOINT_URL:
    volumes:
      - ${PROJECT:?give the absolute path of a project}:/project
      - pretrained:/var/cache/huggingface
    depends_on:
      server: {condition: service_healthy}

  forecasts:
    <<: *nightcast
    profiles: [serve]
    # The containers' network is not loopback, so this does not start without the token.
    command: [nightcast, serve, --host, 0.0.0.0]
    user: ${PROJECT_OWNER:-1000:1000}
    ports:
      - 127.0.0.1:8000:8000
    environment:
      NIGHTCAST_TOKEN:
      NIGHTCAST_CHRONOS:
    volumes:
      - ${PROJECT:?give the absolute path of a project}:/project:ro
      - pretrained:/var/cache/huggingface
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/health').raise_for_status()"]
      interval: 10s
      start_period: 60s

volumes:
  database:
  # Starts as a copy of the image's weights. The service finds here what the worker downloads.
  pretrained:
