# docker compose -f deploy/compose.yaml up --build
services:
  dispatchd:
    build: ..
    ports:
      - 8080:8080
      # The status page shows URLs and rules: keep it off the public network.
      - 127.0.0.1:8081:8081
    environment:
      RENDER_HOST: host.docker.internal
      RENDER_PORT: "4503"
    extra_hosts:
      - host.docker.internal:host-gateway
    volumes:
      # For a configuration of your own, such as one from `dispatchd init site`:
      # - ../site:/etc/dispatchd:ro
      - cache:/var/cache/dispatchd
    read_only: true
    ulimits:
      nofile: 65536
    # dispatchd gives requests in flight 20 s.
    stop_grace_period: 25s
    restart: unless-stopped

volumes:
  cache:
