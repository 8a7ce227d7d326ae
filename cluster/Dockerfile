# From the repository's root: docker build -f cluster/Dockerfile -t REGISTRY/distmc:TAG .
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY distmc /src/distmc
# A RayJob is submitted through the dashboard, which bare ray lacks. Keep the version equal to rayVersion.
RUN pip install --no-cache-dir "ray[default]==2.61.0" /src

RUN useradd --create-home --uid 1000 ray
USER 1000
WORKDIR /home/ray
# Without this file a head asks cloud metadata addresses for its provider.
RUN echo '{}' > ray_bootstrap_config.yaml
# Ray sends one usage report even when told to send none.
ENV HOME=/home/ray RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9

COPY cluster/model.py /home/ray/model.py
