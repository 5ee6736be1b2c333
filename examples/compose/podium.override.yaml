# Puts nginx and gatepost in front of a stack's service named `podium`. In that stack's folder:
#   docker compose -f docker-compose.yml -f ../gatepost/examples/compose/podium.override.yaml up --wait
# Set PATH_TO_GATEPOST if the checkout is not ../gatepost.

x-proxy-secret: &proxy-secret ${PODIUM_TRUSTED_PROXY_SECRET:?set it in .env, to the output of `openssl rand -hex 32`}

services:
  podium:
    ports: !reset []
    environment:
      PODIUM_BIND: 0.0.0.0:8080
      PODIUM_IDENTITY_PROVIDER: trusted-headers
      PODIUM_TRUSTED_PROXY_SECRET: *proxy-secret

  gatepost:
    extends:
      file: ${PATH_TO_GATEPOST:-../gatepost}/examples/compose/services.yaml
      service: gatepost
    environment:
      GATEPOST_UPSTREAMS: podium
      PODIUM_OAUTH_ISSUER: ${PODIUM_OAUTH_ISSUER:?set it in .env, to the identity provider's URL}
      PODIUM_OAUTH_AUDIENCE: ${PODIUM_OAUTH_AUDIENCE:?set it in .env, to the audience of Podium's tokens}
      # These are passed on if they are set. A rule with access = "optional" admits anonymous callers.
      GATEPOST_ROUTES:
      PODIUM_IDP_GROUP_MAPPING:
      PODIUM_MULTI_TENANT:
      PODIUM_OAUTH_GROUPS_CLAIM:
      PODIUM_OAUTH_JWKS_CACHE_TTL_SECONDS:
      PODIUM_OAUTH_SUBJECT_CLAIM:
      PODIUM_OAUTH_TOKEN_HEADER:

  gatepost-nginx:
    extends:
      file: ${PATH_TO_GATEPOST:-../gatepost}/examples/compose/services.yaml
      service: nginx
    ports:
      - "${HTTP_ADDRESS:-127.0.0.1:8080}:8080"
    volumes:
      - ${PATH_TO_GATEPOST:-../gatepost}/deploy/nginx/podium.conf.template:/etc/nginx/templates/default.conf.template:ro
      - ${PATH_TO_GATEPOST:-../gatepost}/deploy/nginx/resolver.conf.template:/etc/nginx/templates/resolver.conf.template:ro
    environment:
      # With `resolve`, nginx follows gatepost's container to another address.
      GATEPOST_ADDRESS: gatepost:8888 resolve
      NGINX_ENTRYPOINT_LOCAL_RESOLVERS: "1"
      UPSTREAM_ADDRESS: podium:8080
      PODIUM_TRUSTED_PROXY_SECRET: *proxy-secret
    depends_on:
      gatepost: { condition: service_healthy }
      podium: { condition: service_started, restart: true }
