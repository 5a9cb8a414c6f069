# From the repository's root:
#   docker build -f k8s/Dockerfile -t ewsjf-ray:0.1.0 .
#   docker build -f k8s/Dockerfile -t ewsjf-ray:0.1.0-no-gpu --build-arg BASE=python:3.11-slim .
ARG BASE=vllm/vllm-openai:v0.32.0
FROM ${BASE}

# KubeRay's default readiness probe for workers runs wget.
RUN apt-get update \
    && apt-get install -y --no-install-recommends wget \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --create-home ewsjf

# An environment of its own: vLLM is only ever a child process, and keeps its pinned packages.
COPY pyproject.toml README.md serve_config.yaml /src/
COPY ewsjf_ray /src/ewsjf_ray
RUN python3 -m venv /opt/ewsjf && /opt/ewsjf/bin/pip install --no-cache-dir /src
COPY k8s/image/ /opt/ewsjf/

ENV PATH=/opt/ewsjf/bin:${PATH} HOME=/home/ewsjf
USER 10001:10001
WORKDIR /home/ewsjf
ENTRYPOINT []
