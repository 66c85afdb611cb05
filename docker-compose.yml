# Nothing here needs editing. Set AOI_* variables, in the shell or in a .env file:
#   AOI_SOURCES=4 AOI_POLICY=seats docker compose up
#   AOI_SCENARIO=examples/scenarios/real-time.toml docker compose up
# docs/compose.md lists them all.

# scripts/schemas writes this block from the settings' declarations.
x-scenario: &scenario
  AOI_SCENARIO: ${AOI_SCENARIO:-}
  AOI_SOURCES: ${AOI_SOURCES:-}
  AOI_MU: ${AOI_MU:-}
  AOI_SOURCE_MU: ${AOI_SOURCE_MU:-}
  AOI_POLICY: ${AOI_POLICY:-}
  AOI_SLOTS: ${AOI_SLOTS:-}
  AOI_SEED: ${AOI_SEED:-}
  AOI_SLOT_MS: ${AOI_SLOT_MS:-}
  AOI_VIRTUAL_TIME: ${AOI_VIRTUAL_TIME:-}
  AOI_VIRTUAL_DECISION_MS: ${AOI_VIRTUAL_DECISION_MS:-}
  AOI_VIRTUAL_SERVER_MS: ${AOI_VIRTUAL_SERVER_MS:-}
  AOI_COLLISION: ${AOI_COLLISION:-}
  AOI_POWER_DB: ${AOI_POWER_DB:-}
  AOI_CAPTURE_DB: ${AOI_CAPTURE_DB:-}
  AOI_MEDIUM: ${AOI_MEDIUM:-}
  AOI_CHANNELS: ${AOI_CHANNELS:-}
  AOI_WEIGHTS: ${AOI_WEIGHTS:-}
  AOI_HIDE: ${AOI_HIDE:-}
  AOI_FEEDBACK_DELAY: ${AOI_FEEDBACK_DELAY:-}
  AOI_AGE_LIMIT: ${AOI_AGE_LIMIT:-}
  AOI_SOURCE_MU_RUN: ${AOI_SOURCE_MU_RUN:-}
  AOI_K7: ${AOI_K7:-}
  AOI_LINK: ${AOI_LINK:-}
  AOI_K7_REPLAY: ${AOI_K7_REPLAY:-}
  AOI_K7_SILENCE: ${AOI_K7_SILENCE:-}
  AOI_EXTERNAL: ${AOI_EXTERNAL:-}
  AOI_DEVICES: ${AOI_DEVICES:-}
  AOI_ON_ABSENCE: ${AOI_ON_ABSENCE:-}
  AOI_TIMEOUTS: ${AOI_TIMEOUTS:-}
  AOI_SOURCE_TIMEOUT_S: ${AOI_SOURCE_TIMEOUT_S:-}
  AOI_PEER_TIMEOUT_S: ${AOI_PEER_TIMEOUT_S:-}
  AOI_JOIN_TIMEOUT_S: ${AOI_JOIN_TIMEOUT_S:-}
  AOI_BUFFER_SLOTS: ${AOI_BUFFER_SLOTS:-}

x-common: &common
  image: ${AOI_IMAGE:-aoi-testbed:local}
  # The image is built here, never fetched: anyone could publish one under its name.
  pull_policy: never
  security_opt: ["no-new-privileges:true"]

x-connected: &connected
  test: ["CMD-SHELL", "find /tmp/alive -newermt '10 seconds ago' | grep -q ."]
  interval: 10s
  start_period: 30s

services:
  mqtt:
    <<: *common
    build: .
    pull_policy: build
    command: ["mqtt"]
    # Root only to read this folder and hand you the device passwords. Nothing serves as root.
    user: root
    environment:
      <<: *scenario
      AOI_LISTEN: ${AOI_LISTEN:-127.0.0.1}
      AOI_PORT: ${AOI_PORT:-11883}
      AOI_CONTAINERS: ${AOI_SOURCES:-3}
    networks:
      default: { aliases: [mqtt-for-devices] }
      sources: {}
    sysctls:
      net.ipv4.conf.all.arp_ignore: 1 # the devices' address is not found from the sources' network
    ports:
      - "${AOI_LISTEN:-127.0.0.1}:${AOI_PORT:-11883}:1883" # outside devices
      - "127.0.0.1::1884" # aoi-testbed faults, and a gateway on this host
    volumes:
      - .:/project:ro
      - ./results:/project/results
      - role-logins:/logins/roles
      - source-logins:/logins/sources
    healthcheck:
      test: ["CMD", "bash", "-c", ": </dev/tcp/127.0.0.1/1884"]
      interval: 3s
      start_period: 60s

  monitor:
    <<: *common
    command: ["monitor"]
    # Root only to become the owner of this folder, so that the results are yours.
    user: root
    restart: on-failure:3
    stop_grace_period: 60s # time to finish the report
    environment:
      AOI_DASHBOARD_PORT: ${AOI_DASHBOARD_PORT:-8080}
    ports:
      - "127.0.0.1:${AOI_DASHBOARD_PORT:-8080}:8080"
    volumes:
      - .:/project:ro
      - ./results:/project/results
      - ./results:/monitor/results
      - role-logins:/logins/roles:ro
    depends_on:
      mqtt: { condition: service_healthy }
    healthcheck:
      test: ["CMD", "bash", "-c", ": </dev/tcp/127.0.0.1/8080"]
      interval: 10s
      start_period: 30s

  # Sealed: no variable and no mount. The mqtt container hands each its own login and policy.
  source:
    <<: *common
    command: ["source"]
    deploy:
      replicas: ${AOI_SOURCES:-3}
    labels: *scenario # unseen from inside; Compose replaces the container when one changes
    cap_drop: [ALL]
    networks: [sources]
    depends_on:
      mqtt: { condition: service_healthy }
    healthcheck: *connected

  channel-broker:
    <<: *common
    command: ["channel-broker"]
    user: root # only to read this folder
    restart: on-failure
    environment: *scenario
    volumes:
      - .:/project:ro
      - role-logins:/logins/roles:ro
    # Start order does not matter. It is stopped before these, so the record ends cleanly.
    depends_on:
      monitor: { condition: service_started }
      source: { condition: service_started }
    healthcheck: *connected

  # Compose stops this first, and it ends the run. So restarting only the channel broker does not.
  stopper:
    <<: *common
    command: ["stopper"]
    volumes:
      - role-logins:/logins/roles:ro
    depends_on:
      channel-broker: { condition: service_started }
    healthcheck: *connected

networks:
  sources:
    internal: true
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true" # the host has no address on it

volumes:
  role-logins:
  source-logins:
