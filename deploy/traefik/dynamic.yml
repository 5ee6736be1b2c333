# Variables: GATEPOST_ADDRESS, UPSTREAM_ADDRESS, PODIUM_TRUSTED_PROXY_SECRET. SIGN_IN=on serves browser sign-in.

http:
  routers:
    site:
      rule: PathPrefix(`/`)
      middlewares: [clear-identity, gatepost, podium-secret]
      service: upstream
    mcp:
      rule: Method(`POST`) && PathRegexp(`/(mcp|sse|messages)/?$`)
      middlewares: [clear-identity, gatepost-with-body, podium-secret]
      service: upstream
    {{- if eq (env "SIGN_IN") "on" }}
    sign-in:
      rule: PathRegexp(`^/(oauth2|login)/`)
      priority: 1000
      middlewares: [clear-identity]
      service: gatepost
    {{- end }}

  services:
    gatepost:
      loadBalancer:
        servers:
          - url: http://{{ env "GATEPOST_ADDRESS" | default "127.0.0.1:8888" }}
    upstream:
      loadBalancer:
        servers:
          - url: http://{{ env "UPSTREAM_ADDRESS" | default "127.0.0.1:8000" }}

  middlewares:
    # Drops what only gatepost or a proxy may say. A router with no check needs this too.
    clear-identity:
      headers:
        customRequestHeaders:
          X-User: ""
          X-Username: ""
          X-Client-Id: ""
          X-Client-Id-Auth: ""
          X-Auth-Method: ""
          X-Scopes: ""
          X-Groups: ""
          X-Server-Name: ""
          X-Tool-Name: ""
          X-Internal-Token: ""
          X-Internal-Token-Registry: ""
          X-Podium-User-Sub: ""
          X-Podium-User-Email: ""
          X-Podium-User-Groups: ""
          X-Podium-User-Org: ""
          X-Podium-Proxy-Secret: ""
          X-Ditto-Pre-Authenticated: ""
          X-Gatepost-Assertion: ""
          X-Original-URL: ""
          X-Original-URI: ""
          X-Original-Method: ""
          X-Forwarded-Uri: ""
          X-Forwarded-Method: ""
          X-Forwarded-User: ""
          X-Body: ""
          X-Body-Uninspectable: ""
          X-Registry-Api-Auth: ""
          X-Resolved-Upstream: ""
          X-Validate-Source-Secret: ""

    gatepost:
      forwardAuth: &check
        address: http://{{ env "GATEPOST_ADDRESS" | default "127.0.0.1:8888" }}/forward-auth
        # When true, a client could name the path that is checked, and its own address.
        trustForwardHeader: false
        maxResponseBodySize: 65536
        # Add each of an issuer's `headers`.
        authResponseHeaders:
          - X-User
          - X-Username
          - X-Client-Id
          - X-Auth-Method
          - X-Scopes
          - X-Groups
          - X-Server-Name
          - X-Tool-Name
          - X-Podium-User-Sub
          - X-Podium-User-Email
          - X-Podium-User-Groups
          - X-Podium-User-Org
          - X-Ditto-Pre-Authenticated
          - X-Gatepost-Assertion

    gatepost-with-body:
      forwardAuth:
        <<: *check
        forwardBody: true
        # gatepost's limits.request_body_bytes. Traefik itself refuses a longer body.
        maxBodySize: 1048576

    podium-secret:
      headers:
        customRequestHeaders:
          X-Podium-Proxy-Secret: {{ env "PODIUM_TRUSTED_PROXY_SECRET" | quote }}
