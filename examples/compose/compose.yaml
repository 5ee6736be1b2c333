# nginx, gatepost, and an upstream that says who called. Start it with ./up.
name: gatepost-example

services:
  nginx:
    extends: { file: services.yaml, service: nginx }
    ports:
      - "127.0.0.1:${HTTP_PORT:-8080}:8080"
    volumes:
      - ../../deploy/nginx/mcp-registry.conf.template:/etc/nginx/templates/default.conf.template:ro
      - ../../deploy/nginx/resolver.conf.template:/etc/nginx/templates/resolver.conf.template:ro
      # Without this line, the management and SCIM routes are not published.
      - ../../deploy/nginx/gatepost/management.conf:/etc/nginx/server.d/management.conf:ro
    environment:
      # With `resolve`, nginx follows gatepost's container to another address.
      GATEPOST_ADDRESS: gatepost:8888 resolve
      NGINX_ENTRYPOINT_LOCAL_RESOLVERS: "1"
      UPSTREAM_ADDRESS: upstream:8080
      MCP_SERVER_ADDRESS: upstream:8080
      AUTH_SERVER_NGINX_MARKER_SECRET: ""
    networks: [default, backend]
    depends_on:
      gatepost: { condition: service_healthy }
      # nginx looks this one up once, so it restarts when Compose replaces it.
      upstream: { condition: service_started, restart: true }

  gatepost:
    extends: { file: services.yaml, service: gatepost }
    # SQLite serves one replica, and Compose refuses to scale a named container. For more, add postgres.yaml.
    container_name: ${COMPOSE_PROJECT_NAME}-gatepost
    volumes:
      # The folder, not its files: an editor replaces a file, and the mount would keep the old one.
      - ./settings:/etc/gatepost:ro
      - sqlite:/data
    environment:
      GATEPOST_DIRECTORY__URL: sqlite:///data/gatepost.db
      GATEPOST_CONFIG: /etc/gatepost/gatepost.toml
      SECRET_KEY: ${SECRET_KEY:?run ./up, which writes it to .env}
      REGISTRY_API_KEYS: ${REGISTRY_API_KEYS:?run ./up, which writes it to .env}

  # Put your own service here. It believes the identity headers, so only nginx may reach it.
  upstream:
    extends: { file: services.yaml, service: nginx }
    volumes:
      - ./whoami.conf.template:/etc/nginx/templates/default.conf.template:ro
    networks: [backend]

volumes:
  sqlite:

networks:
  backend:
    internal: true
