# UNTESTED: this has never been run. docs/guides/deploying.md has the commands.
name: wattflock

x-wattflock: &wattflock
  build: { context: .., dockerfile: deploy/Dockerfile }
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["config:/etc/wattflock", "data:/var/lib/wattflock", "backups:/var/backups/wattflock"]

services:
  setup:
    <<: *wattflock
    profiles: [setup]
    entrypoint: [wattflock, setup, --broker, mosquitto]
    environment:
      WATTFLOCK_DATABASE_URL: postgresql://wattflock:${POSTGRES_PASSWORD:?put it in deploy/.env}@postgres/wattflock
    depends_on:
      postgres: { condition: service_healthy }

  mosquitto:
    <<: *wattflock
    command: [/usr/sbin/mosquitto, -c, /var/lib/wattflock/broker/mosquitto.conf]
    init: true
    restart: unless-stopped
    volumes: ["data:/var/lib/wattflock"]
    ulimits: { nofile: 524288 }
    # The controller's too. Docker's ports pass by the host's firewall, so the control room's is on loopback.
    ports: ["8883:8883", "8884:8884", "127.0.0.1:8443:8443"]

  # It reaches Mosquitto on loopback, writes its files, and sends it SIGHUP. So they share a user, the data volume, and
  # the network and pid namespaces.
  controller:
    <<: *wattflock
    network_mode: service:mosquitto
    pid: service:mosquitto
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      mosquitto: { condition: service_started, restart: true }
      postgres: { condition: service_healthy }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: wattflock
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in deploy/.env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, wattflock]
      interval: 5s
      retries: 12

volumes:
  config:
  data:
  backups:
  postgres:
