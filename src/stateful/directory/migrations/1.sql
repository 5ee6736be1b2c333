-- One text serves SQLite and PostgreSQL. Times are Unix seconds, switches are 0 or 1, ids are UUIDs.
-- A handle or digest is a SHA-256 in base64url.

-- Its one row is updated first by every write, which puts writes in one order.
CREATE TABLE write_lock (writes BIGINT NOT NULL);

-- What each write changed in the view. The stamp tells this history from a restored one.
CREATE TABLE changes (
    version BIGINT PRIMARY KEY,
    stamp TEXT NOT NULL,
    created BIGINT NOT NULL,
    events TEXT NOT NULL
);

CREATE TABLE tenants (
    id TEXT PRIMARY KEY,
    created BIGINT NOT NULL,
    document TEXT NOT NULL
);

CREATE TABLE users (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    position BIGINT NOT NULL,
    name_handle TEXT NOT NULL UNIQUE,
    external_handle TEXT,
    display_handle TEXT,
    person_handle TEXT UNIQUE,
    alias_handle TEXT,
    active BIGINT NOT NULL,
    created BIGINT NOT NULL,
    modified BIGINT NOT NULL,
    document TEXT NOT NULL
);
CREATE INDEX users_in_order ON users (tenant, position, id);
CREATE INDEX users_by_external_id ON users (external_handle);
CREATE INDEX users_by_display_name ON users (display_handle);

CREATE TABLE user_groups (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    position BIGINT NOT NULL,
    name TEXT NOT NULL,
    name_handle TEXT NOT NULL UNIQUE,
    external_handle TEXT,
    created BIGINT NOT NULL,
    modified BIGINT NOT NULL,
    document TEXT NOT NULL
);
CREATE INDEX groups_in_order ON user_groups (tenant, position, id);
CREATE INDEX groups_by_external_id ON user_groups (external_handle);

CREATE TABLE memberships (
    group_id TEXT NOT NULL,
    user_id TEXT NOT NULL,
    PRIMARY KEY (group_id, user_id)
);
CREATE INDEX memberships_by_user ON memberships (user_id);

CREATE TABLE revocations (
    handle TEXT PRIMARY KEY,
    through BIGINT NOT NULL
);

CREATE TABLE scim_tokens (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    digest TEXT NOT NULL UNIQUE,
    created_by TEXT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT
);

-- Sessions, keys and minted tokens.
CREATE TABLE grants (
    digest TEXT PRIMARY KEY,
    id TEXT NOT NULL UNIQUE,
    tenant TEXT NOT NULL,
    kind TEXT NOT NULL,
    owner_handle TEXT NOT NULL,
    name_handle TEXT,
    external_handle TEXT,
    provider_user TEXT,
    provider_session TEXT,
    sealed TEXT,
    description TEXT,
    position BIGINT NOT NULL,
    created BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    last_used BIGINT NOT NULL,
    ended BIGINT NOT NULL,
    holder TEXT NOT NULL
);
CREATE INDEX grants_by_owner ON grants (owner_handle);
CREATE INDEX grants_by_name ON grants (name_handle);
CREATE INDEX grants_by_external_id ON grants (external_handle);
CREATE INDEX grants_by_provider_session ON grants (provider_session);
CREATE INDEX grants_by_provider_user ON grants (provider_user);
CREATE INDEX grants_by_expiry ON grants (expires);

-- What may be used once: sign-in attempts, assertions, logout tokens.
CREATE TABLE spent (
    digest TEXT PRIMARY KEY,
    expires BIGINT NOT NULL
);

CREATE TABLE gardens (
    id TEXT PRIMARY KEY,
    tenant TEXT NOT NULL,
    slug TEXT NOT NULL,
    position BIGINT NOT NULL,
    document TEXT NOT NULL,
    UNIQUE (tenant, slug)
);

CREATE TABLE garden_members (
    garden TEXT NOT NULL,
    entity_uri TEXT NOT NULL,
    role TEXT NOT NULL,
    added_by TEXT NOT NULL,
    position BIGINT NOT NULL,
    created BIGINT NOT NULL,
    PRIMARY KEY (garden, entity_uri)
);
CREATE INDEX gardens_by_member ON garden_members (entity_uri);
