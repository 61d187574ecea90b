# Gives the worker the key that GOOGLE_APPLICATION_CREDENTIALS names on this machine. PROJECT_OWNER must be able to read it.
#   docker compose -f infra/compose.yaml -f infra/compose.gcs.yaml up --build
services:
  worker:
    environment:
      GOOGLE_APPLICATION_CREDENTIALS: /run/secrets/google-key.json
    volumes:
      - ${GOOGLE_APPLICATION_CREDENTIALS:?give the absolute path of a key file}:/run/secrets/google-key.json:ro
