# nightcast with its extras for Dask, DuckDB, MySQL, PostgreSQL, S3 and GCS. Build from the repository's root:
#   docker build -f infra/Dockerfile -t nightcast .
# On x86-64 Linux torch's usual wheel brings its own CUDA libraries, so the same base serves a GPU. For a CPU
# image several GB smaller, set TORCH_INDEX_URL to PyTorch's index of CPU wheels.
FROM python:3.11-slim

# LightGBM needs libgomp. A mounted project belongs to a user of the host, whom git would not trust.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends git libgomp1 tini \
    && rm -rf /var/lib/apt/lists/* \
    && git config --system --add safe.directory /project \
    && useradd --uid 1000 nightcast \
    && install -d -m 1777 /project /home/nightcast /var/tmp/dvc

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1
ARG TORCH_INDEX_URL=""
COPY infra/constraints.txt /opt/constraints.txt
# That index lacks the pinned versions of torch's own dependencies, which the next step installs.
RUN pip install --no-deps -c /opt/constraints.txt ${TORCH_INDEX_URL:+--index-url "$TORCH_INDEX_URL"} torch

COPY . /opt/nightcast
RUN pip install -c /opt/constraints.txt "/opt/nightcast[dask,duckdb,gcs,mysql,postgres,s3]"

# The pretrained model's weights (478 MB), so that no container downloads them. PRETRAINED=no leaves them out.
# Any user id may add other checkpoints to this cache.
ENV HF_HOME=/var/cache/huggingface HF_HUB_DISABLE_TELEMETRY=1
ARG PRETRAINED=yes
RUN mkdir -p "$HF_HOME" \
    && if [ "$PRETRAINED" = yes ]; then \
        python -c "from pipeline.predictors.pretrained.checkpoints import DEFAULT, find; find(DEFAULT, None)"; \
    fi \
    && chmod -R a+rwX "$HF_HOME"

# GKE mounts the node's NVIDIA driver here, and leaves it to the image to look there.
ENV PATH=/usr/local/nvidia/bin:$PATH \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64:/usr/local/nvidia/lib

# USER gives the registry's history a name under any user id. The rest turns the tools' usage reports off.
ENV HOME=/home/nightcast \
    USER=nightcast \
    PYTHONUNBUFFERED=1 \
    DVC_NO_ANALYTICS=1 \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    GX_ANALYTICS_ENABLED=false \
    ORT_DISABLE_TELEMETRY=1 \
    WANDB_ERROR_REPORTING=false

USER 1000
WORKDIR /project
ENTRYPOINT ["tini", "--"]
CMD ["nightcast", "run"]
