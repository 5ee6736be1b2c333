# Has gatepost answer /validate in an MCP Gateway Registry stack that has a scopes file. For a registry that keeps
# its scopes in a database, as all do from 1.25, use deploy/mcp-registry/add instead. In that stack's folder:
#   ../gatepost/examples/compose/repoint-registry
#   docker compose -f docker-compose.yml -f ../gatepost/examples/compose/mcp-registry.override.yaml up -d
# Set PATH_TO_GATEPOST if the checkout is not ../gatepost. auth-server stays, for sign-in and its other routes.

services:
  gatepost:
    extends:
      file: ${PATH_TO_GATEPOST:-../gatepost}/examples/compose/services.yaml
      service: gatepost
    env_file: .env
    volumes:
      - type: bind
        source: ${SCOPES_FOLDER:-./auth_server}
        target: /etc/gatepost
        read_only: true
        bind: { create_host_path: false }
    environment:
      GATEPOST_SCOPES_FILE: /etc/gatepost/scopes.yml
      GATEPOST_UPSTREAMS: mcp-registry
      GATEPOST_SESSION__REMOTE_URL: http://auth-server:8888/validate

  registry:
    volumes:
      - type: bind
        source: ./gatepost-nginx/nginx_rev_proxy_http_only.conf
        target: /app/docker/nginx_rev_proxy_http_only.conf
        read_only: true
        bind: { create_host_path: false }
      - type: bind
        source: ./gatepost-nginx/nginx_rev_proxy_http_and_https.conf
        target: /app/docker/nginx_rev_proxy_http_and_https.conf
        read_only: true
        bind: { create_host_path: false }
    depends_on:
      gatepost: { condition: service_healthy, restart: true }
