services:
  registry:
    build:
      context: .
      args: [BUILD_VERSION]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      - AUTH_SERVER_URL=${AUTH_SERVER_URL:-http://auth-server:8888}
      - NGINX_ENABLE_IPV6=${NGINX_ENABLE_IPV6:-false}
    cap_drop: [ALL]
    depends_on: [auth-server]
    restart: unless-stopped

  auth-server:
    build: .
    entrypoint: [python3, /app/auth_server.py]
    init: true
    environment:
      - SECRET_KEY=${SECRET_KEY}
      - AUTH_SERVER_NGINX_MARKER_SECRET=${AUTH_SERVER_NGINX_MARKER_SECRET:-}
      - REGISTRY_STATIC_TOKEN_AUTH_ENABLED=${REGISTRY_STATIC_TOKEN_AUTH_ENABLED:-false}
      - REGISTRY_API_KEYS
      - STORAGE_BACKEND=${STORAGE_BACKEND:-mongodb-ce}
      - MONGODB_CONNECTION_STRING=${MONGODB_CONNECTION_STRING:-}
      - DOCUMENTDB_HOST=${DOCUMENTDB_HOST:-mongodb}
      - DOCUMENTDB_USE_TLS=${DOCUMENTDB_USE_TLS:-false}
      - DOCUMENTDB_TLS_CA_FILE=${DOCUMENTDB_TLS_CA_FILE:-}
      - GITHUB_CLIENT_SECRET=${GITHUB_CLIENT_SECRET:-}
    env_file:
      - path: ${MCP_EXTRA_ENV_DIR:-./extra_env}/auth-server.env
        required: false

  # The server comes from this machine, since no image is pulled.
  mongodb:
    image: stand-in/debian
    command: [/opt/mongodb/bin/mongod, --dbpath, /tmp, --bind_ip_all, --quiet]
    volumes: ["${MONGODB_PREFIX:-/nonexistent}:/opt/mongodb:ro"]
    profiles: [database]
