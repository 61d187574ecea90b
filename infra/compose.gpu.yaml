# Gives the worker every GPU: docker compose -f infra/compose.yaml -f infra/compose.gpu.yaml up --build
services:
  worker:
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: all, capabilities: [gpu]}
