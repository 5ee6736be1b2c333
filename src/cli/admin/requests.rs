//! The subcommands of `gatepost admin`, and the request that each makes.

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use super::views::{self, View};
use crate::cli::CommandError;
use crate::model::tenant::tenant_named;
use crate::util::json::{Object, without_nulls};

/// A request to a management route.
pub struct ApiRequest {
    pub method: Method,
    /// The path's segments, not yet percent-encoded.
    pub path: Vec<String>,
    /// The query parameter `tenant`.
    pub tenant: Option<String>,
    pub body: Option<Value>,
    pub view: View,
}

/// What a `gatepost admin` command acts on.
#[derive(Subcommand)]
pub enum Resource {
    /// Tenants; for operators
    #[command(subcommand)]
    Tenant(Tenant),
    /// The tokens with which a provider calls SCIM
    ScimToken {
        #[command(subcommand)]
        action: ScimToken,
        /// A tenant's name or id [default: your own]
        #[arg(long, global = true)]
        tenant: Option<String>,
    },
    /// Users, and what each holds. USER is a SCIM id, a subject, a username or a known email address
    User {
        #[command(subcommand)]
        action: User,
        /// A tenant's name or id [default: your own]
        #[arg(long, global = true)]
        tenant: Option<String>,
    },
    /// The browser sessions of a tenant's users
    Session {
        #[command(subcommand)]
        action: Listing,
        /// A tenant's name or id [default: your own]
        #[arg(long, global = true)]
        tenant: Option<String>,
    },
    /// The keys and tokens that gatepost has issued in a tenant
    Token {
        #[command(subcommand)]
        action: Listing,
        /// A tenant's name or id [default: your own]
        #[arg(long, global = true)]
        tenant: Option<String>,
    },
    /// Gardens, whose roles set the ceiling on exchanged keys
    #[command(subcommand)]
    Garden(Garden),
}

/// The subcommands of `gatepost admin tenant`.
#[derive(Subcommand)]
pub enum Tenant {
    /// List all tenants
    List,
    /// Create a tenant, unless it exists
    Create {
        name: String,
        #[command(flatten)]
        options: TenantOptions,
    },
    /// Change a tenant, given by name or id
    Update {
        tenant: String,
        /// Turn it on or off
        #[arg(long, value_name = "BOOL")]
        active: Option<bool>,
        #[command(flatten)]
        options: TenantOptions,
    },
    /// Refuse a tenant's users, and erase nothing
    Deactivate { tenant: String },
}

#[derive(Args)]
pub struct TenantOptions {
    /// Whether users whom SCIM never sent pass (jit) or not (scim)
    #[arg(long, value_name = "MODE", value_parser = ["jit", "scim"])]
    provisioning: Option<String>,
    /// A quota for Podium, such as search_qps=50; may be repeated
    #[arg(long = "quota", value_name = "KEY=N")]
    quotas: Vec<String>,
}

/// The subcommands of `gatepost admin scim-token`.
#[derive(Subcommand)]
pub enum ScimToken {
    /// Make a token. It is shown only now
    Create {
        /// How long it lasts [default: until deleted]
        #[arg(long)]
        ttl_seconds: Option<u32>,
    },
    /// List the tokens
    List,
    /// Delete a token
    Delete { id: String },
}

/// The subcommands of `gatepost admin session` and `gatepost admin token`.
#[derive(Subcommand)]
pub enum Listing {
    /// List those that are still valid
    List,
}

/// The subcommands of `gatepost admin user`.
#[derive(Subcommand)]
pub enum User {
    /// List who has access, as far as gatepost knows
    List,
    /// Revoke all that has been issued to the user
    Logout { user: String },
    /// List their sessions
    Sessions { user: String },
    /// List their keys and tokens
    Tokens { user: String },
    /// End one session, key or token
    Revoke { user: String, id: String },
}

/// The subcommands of `gatepost admin garden`.
#[derive(Subcommand)]
pub enum Garden {
    /// Create a garden
    Create {
        slug: String,
        /// [default: the slug]
        #[arg(long)]
        name: Option<String>,
    },
    /// List the gardens
    List,
    /// Show a garden
    Show { garden: String },
    /// Delete a garden
    Delete { garden: String },
    /// List a garden's members
    Members { garden: String },
    /// Add a member, such as oidc:<subject>
    Add {
        garden: String,
        entity: String,
        /// admin, writer or reader
        #[arg(long, default_value = "reader")]
        role: String,
    },
    /// Change a member's role
    SetRole { garden: String, entity: String, role: String },
    /// Remove a member
    Remove { garden: String, entity: String },
}

/// A request to `route`, followed by `segments`. A slash in one of those stays inside its segment.
fn request(method: Method, route: &str, segments: &[&str], body: Option<Value>) -> ApiRequest {
    let path = route.split('/').chain(segments.iter().copied()).map(str::to_owned).collect();
    ApiRequest { method, path, tenant: None, body: body.map(without_nulls), view: View::Json }
}

impl ApiRequest {
    fn shown_as(self, view: View) -> Self {
        Self { view, ..self }
    }

    fn in_tenant(self, tenant: Option<String>) -> Self {
        Self { tenant, ..self }
    }
}

impl Resource {
    /// The request that carries the command out.
    pub fn into_request(self) -> Result<ApiRequest, CommandError> {
        Ok(match self {
            Self::Tenant(action) => action.into_request()?,
            Self::ScimToken { action, tenant } => action.into_request().in_tenant(tenant),
            Self::User { action, tenant } => action.into_request().in_tenant(tenant),
            Self::Session { action: Listing::List, tenant } => {
                request(Method::GET, "v1/users/sessions", &[], None)
                    .shown_as(views::TENANT_SESSIONS)
                    .in_tenant(tenant)
            }
            Self::Token { action: Listing::List, tenant } => {
                request(Method::GET, "v1/users/access-tokens", &[], None)
                    .shown_as(views::TENANT_TOKENS)
                    .in_tenant(tenant)
            }
            Self::Garden(action) => action.into_request(),
        })
    }
}

impl Tenant {
    fn into_request(self) -> Result<ApiRequest, CommandError> {
        const ROUTE: &str = "v1/admin/tenants";
        let id = |name_or_id: &str| tenant_named(name_or_id).to_string();
        Ok(match self {
            Self::List => request(Method::GET, ROUTE, &[], None).shown_as(views::TENANTS),
            Self::Create { name, options } => {
                let body =
                    json!({"name": name, "provisioning": options.provisioning, "quota": options.quota()?});
                request(Method::POST, ROUTE, &[], Some(body))
            }
            Self::Update { tenant, active, options } => {
                let body = json!({"active": active, "provisioning": options.provisioning, "quota": options.quota()?});
                request(Method::PATCH, ROUTE, &[&id(&tenant)], Some(body))
            }
            Self::Deactivate { tenant } => request(Method::DELETE, ROUTE, &[&id(&tenant)], None),
        })
    }
}

impl TenantOptions {
    /// The `--quota` arguments, as a JSON object.
    fn quota(&self) -> Result<Object, CommandError> {
        // The serialized form of the default quota has every key.
        let default_quota = json!(crate::stateful::directory::tenants::Quota::default());
        let known_keys: Vec<&str> =
            default_quota.as_object().into_iter().flat_map(Object::keys).map(String::as_str).collect();
        let usage = || format!("--quota takes KEY=N, where KEY is one of {}", known_keys.join(", "));
        let mut quota = Object::new();
        for argument in &self.quotas {
            let (key, number) =
                argument.split_once('=').filter(|(key, _)| known_keys.contains(key)).ok_or_else(usage)?;
            let number: i64 = number.parse().map_err(|_| usage())?;
            quota.insert(key.to_owned(), number.into());
        }
        Ok(quota)
    }
}

impl ScimToken {
    fn into_request(self) -> ApiRequest {
        const ROUTE: &str = "v1/system/scim/tokens";
        match self {
            Self::Create { ttl_seconds } => {
                request(Method::POST, ROUTE, &[], Some(json!({"ttl_seconds": ttl_seconds})))
            }
            Self::List => request(Method::GET, ROUTE, &[], None).shown_as(views::SCIM_TOKENS),
            Self::Delete { id } => request(Method::DELETE, ROUTE, &[&id], None),
        }
    }
}

impl User {
    fn into_request(self) -> ApiRequest {
        const ROUTE: &str = "v1/users";
        match self {
            Self::List => request(Method::GET, ROUTE, &[], None).shown_as(views::USERS),
            Self::Logout { user } => {
                request(Method::POST, ROUTE, &[&user, "logout"], None).shown_as(View::Logout(user))
            }
            Self::Sessions { user } => {
                request(Method::GET, ROUTE, &[&user, "sessions"], None).shown_as(views::USER_SESSIONS)
            }
            Self::Tokens { user } => {
                request(Method::GET, ROUTE, &[&user, "access-tokens"], None).shown_as(views::USER_TOKENS)
            }
            Self::Revoke { user, id } => request(Method::DELETE, ROUTE, &[&user, "access-tokens", &id], None),
        }
    }
}

impl Garden {
    fn into_request(self) -> ApiRequest {
        const ROUTE: &str = "v1/gardens";
        match self {
            Self::Create { slug, name } => request(
                Method::POST,
                ROUTE,
                &[],
                Some(json!({"name": name.as_ref().unwrap_or(&slug), "slug": slug})),
            ),
            Self::List => request(Method::GET, ROUTE, &[], None).shown_as(views::GARDENS),
            Self::Show { garden } => request(Method::GET, ROUTE, &[&garden], None),
            Self::Delete { garden } => request(Method::DELETE, ROUTE, &[&garden], None),
            Self::Members { garden } => {
                request(Method::GET, ROUTE, &[&garden, "members"], None).shown_as(views::GARDEN_MEMBERS)
            }
            Self::Add { garden, entity, role } => request(
                Method::POST,
                ROUTE,
                &[&garden, "members"],
                Some(json!({"entity_uri": entity, "role": role})),
            ),
            Self::SetRole { garden, entity, role } => {
                request(Method::PATCH, ROUTE, &[&garden, "members", &entity], Some(json!({"role": role})))
            }
            Self::Remove { garden, entity } => {
                request(Method::DELETE, ROUTE, &[&garden, "members", &entity], None)
            }
        }
    }
}
