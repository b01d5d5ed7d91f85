# PostgreSQL, Redis, a coordinator and three worker groups, one of which joins as a far site would.
# docs/deployment.md says how to start it.
# There are no default secrets: set the three below, in the environment or in .env, to URL-safe text.

x-sigmaq: &sigmaq
  build: .
  restart: unless-stopped
  init: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-worker: &worker
  <<: *sigmaq
  environment:
    SIGMAQ_REDIS: &redis-url redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@redis:6379/0
    SIGMAQ_HEARTBEAT_FILE: /tmp/heartbeat
    SIGMAQ_LOG_JSON: "true"
  networks: [queue, outside]
  depends_on:
    redis: {condition: service_healthy}
  stop_grace_period: 40s  # longer than --grace, so that tasks are finished or handed back
  healthcheck:
    test: [CMD-SHELL, 'test -n "$$(find "$$SIGMAQ_HEARTBEAT_FILE" -mmin -1)"']
    interval: 10s
    start_period: 2m

services:
  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: sigmaq
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes: ["postgres:/var/lib/postgresql/data"]
    networks: [record]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, sigmaq]
      interval: 5s
      start_period: 1m

  redis:
    image: redis:7.4
    restart: unless-stopped
    user: redis
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    # It keeps nothing on disk, as SQL rebuilds it. The password stays out of the process list.
    command: [sh, -c, 'echo "requirepass $$REDISCLI_AUTH" > /tmp/redis.conf && exec redis-server /tmp/redis.conf --save ""']
    networks: [queue]
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s

  coordinator:
    <<: *sigmaq
    command: [coordinator, --host, 0.0.0.0]
    environment:
      SIGMAQ_DATABASE: postgresql://sigmaq:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres:5432/sigmaq
      SIGMAQ_REDIS: *redis-url
      SIGMAQ_TOKEN: ${SIGMAQ_TOKEN:?set SIGMAQ_TOKEN}
      SIGMAQ_PORT: "8470"
      SIGMAQ_LOG_JSON: "true"
    ports: ["127.0.0.1:8470:8470"]
    networks: [record, queue, outside]
    depends_on:
      postgres: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import os, urllib.request as r; r.urlopen(f"http://127.0.0.1:{os.environ['SIGMAQ_PORT']}/readyz")
      interval: 10s
      start_period: 2m

  eu:
    <<: *worker
    command: [worker, --cluster, eu, --machines, "8", --allow-commands]
    volumes: ["eu:/home/sigmaq"]

  us:
    <<: *worker
    command: [worker, --cluster, us, --speeds, "2,2,1,1", --allow-commands]
    volumes: ["us:/home/sigmaq"]

  # Makes asia's token, once.
  asia-token:
    <<: *sigmaq
    restart: "no"
    entrypoint: [sh, -ec]
    command:
      - >-
        umask 077; test -s /var/lib/sigmaq/token ||
        { sigmaq token revoke asia || true;
        sigmaq token create asia --role worker --cluster asia > /var/lib/sigmaq/token; }
    environment:
      SIGMAQ_URL: http://coordinator:8470
      SIGMAQ_TOKEN: ${SIGMAQ_TOKEN:?set SIGMAQ_TOKEN}
    networks: [record]
    depends_on:
      coordinator: {condition: service_healthy}
    volumes: ["asia-token:/var/lib/sigmaq"]

  # It has neither Redis's password nor its network: only the coordinator's address, and a token.
  asia:
    <<: *worker
    command: [worker, --cluster, asia, --speeds, "1,0.5", --allow-commands]
    environment:
      SIGMAQ_URL: http://coordinator:8470
      SIGMAQ_TOKEN_FILE: /var/lib/sigmaq/token
      SIGMAQ_HEARTBEAT_FILE: /tmp/heartbeat
      SIGMAQ_LOG_JSON: "true"
    networks: [outside]
    depends_on:
      asia-token: {condition: service_completed_successfully}
    volumes: ["asia:/home/sigmaq", "asia-token:/var/lib/sigmaq:ro"]

networks:
  record: {internal: true}  # workers cannot reach the database
  queue: {internal: true}
  outside: {}

volumes:
  postgres: {}
  eu: {}
  us: {}
  asia: {}
  asia-token: {}
