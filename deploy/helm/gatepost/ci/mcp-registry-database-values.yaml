# gatepost reading MCP Gateway Registry's database. Install it in the registry's namespace, and then give the
# registry's chart the post-renderer with --address=gatepost:8888 (docs/deployment.md).
image:
  repository: images.example.com/gatepost
# The auth server's own Secrets, in the order of its Deployment. Leave out any that yours does not list.
envFrom:
  - secretRef: { name: auth-server-secret }
  - secretRef: { name: keycloak-client-secret }
  - secretRef: { name: mongo-credentials }
  - secretRef: { name: shared-secret }
  - secretRef: { name: oauth-provider-secret }
env:
  - { name: AUTH_SERVER_URL, value: "http://auth-server:8888" }
  # The auth server's Deployment has these in its own `env`. Keep them equal to its values, along with any
  # other there that gatepost reads. With the first false, gatepost enforces neither limits nor quarantine.
  - { name: RATE_LIMITING_ENABLED, value: "true" }
  - { name: RATE_LIMIT_FAIL_OPEN, value: "false" }
config:
  registry:
    database: true
    # Change it with each upgrade of the registry.
    release: 1.39.0
    # Set this to true at first (docs/migrating.md).
    shadow: false
resources:
  limits:
    # Room for a full token cache, and for the view of a large registry.
    memory: 384Mi
networkPolicy:
  enabled: true
  from:
    - podSelector:
        matchLabels: { app.kubernetes.io/name: registry }
