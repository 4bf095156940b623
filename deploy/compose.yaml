# From the top of the checkout: docker compose -f deploy/compose.yaml up --build --detach
# The build copies apis.toml and prompts/ into the image, so run that again after editing them.

name: sign-gateway

services:
  gateway:
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    env_file: ../.env
    environment:
      BFF_STORE: redis://redis:6379/0
      BFF_TRUSTED_PROXIES: "1"
      # Taken from the shell that runs compose. A PORT in .env may be the shop's own.
      PORT: ${PORT:-8000}
    ports:
      # Loopback only: whoever reaches this port is believed about X-Forwarded-For.
      - 127.0.0.1:${PORT:-8000}:${PORT:-8000}
    networks: [default, store]
    depends_on:
      redis:
        condition: service_healthy
    # Longer than BFF_GENERATE_TIMEOUT plus 15 s, so that paid calls finish before the kill.
    stop_grace_period: 150s
    restart: unless-stopped
    init: true
    read_only: true
    tmpfs: [/tmp, "/var/lib/bff:uid=10001"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  redis:
    image: redis:7-alpine
    # A charge is on disk before it is acknowledged, and is never evicted.
    command: redis-server --appendonly yes --appendfsync always --maxmemory-policy noeviction
    volumes: ["ledger:/data"]
    networks: [store]
    healthcheck:
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]
      interval: 5s
      timeout: 3s
      start_period: 60s
    restart: unless-stopped

networks:
  # Redis has no password, so nothing but the gateway may reach it.
  store:
    internal: true

volumes:
  ledger:
