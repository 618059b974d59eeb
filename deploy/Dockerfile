# UNTESTED: this image has never been built. From the checkout:  docker build -f deploy/Dockerfile .
FROM python:3.13-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml requirements.lock README.md LICENSE ./
COPY protocols protocols
COPY agent agent
COPY controller controller
COPY simulator simulator
COPY cli cli
RUN python -m venv /opt/wattflock \
    && /opt/wattflock/bin/pip install --no-cache-dir --constraint requirements.lock ".[postgres]"

FROM python:3.13-slim-bookworm
# Mosquitto runs from this image too, so that it has the controller's user.
RUN apt-get update && apt-get install -y --no-install-recommends mosquitto && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --home-dir /var/lib/wattflock --no-create-home --shell /usr/sbin/nologin wattflock \
    && install -d -m 700 -o wattflock -g wattflock /etc/wattflock /var/lib/wattflock /var/backups/wattflock
COPY --from=build /opt/wattflock /opt/wattflock
ENV PATH=/opt/wattflock/bin:$PATH
USER wattflock
EXPOSE 8443 8883 8884
CMD ["wattflock", "controller", "--config", "/etc/wattflock/controller.toml"]
