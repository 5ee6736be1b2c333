//! The subcommands of `gatepost admin`, and the request that each makes.

use clap::{Args, Subcommand};
use http::Method;
use serde_json::{Value, json};

use crate::cli::Failure;
use crate::model::tenant::tenant_named;
use crate::util::json::{Object, without_nulls};

pub struct Call {
    pub method: Method,
    pub path: Vec<String>,
    pub query: Option<(&'static str, String)>,
    pub body: Option<Value>,
}

#[derive(Subcommand)]
pub enum Subject {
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
    /// What a user holds. USER is a SCIM id, a subject or a username
    User {
        #[command(subcommand)]
        action: User,
        /// A tenant's name or id [default: your own]
        #[arg(long, global = true)]
        tenant: Option<String>,
    },
    /// Gardens, whose roles set the ceiling on exchanged keys
    #[command(subcommand)]
    Garden(Garden),
}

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

#[derive(Subcommand)]
pub enum User {
    /// Revoke all that has been issued to the user
    Logout { user: String },
    /// List their sessions
    Sessions { user: String },
    /// List their keys and tokens
    Tokens { user: String },
    /// End one session, key or token
    Revoke { user: String, id: String },
}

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

/// `rest` may hold slashes of its own, which stay inside their segments.
fn call(method: Method, route: &str, rest: &[&str], body: Option<Value>) -> Call {
    let path = route.split('/').chain(rest.iter().copied()).map(str::to_owned).collect();
    Call { method, path, query: None, body: body.map(without_nulls) }
}

impl Call {
    fn within(self, tenant: Option<String>) -> Self {
        Self { query: tenant.map(|tenant| ("tenant", tenant)), ..self }
    }
}

impl Subject {
    pub fn into_call(self) -> Result<Call, Failure> {
        Ok(match self {
            Self::Tenant(action) => action.into_call()?,
            Self::ScimToken { action, tenant } => action.into_call().within(tenant),
            Self::User { action, tenant } => action.into_call().within(tenant),
            Self::Garden(action) => action.into_call(),
        })
    }
}

impl Tenant {
    fn into_call(self) -> Result<Call, Failure> {
        const ROUTE: &str = "v1/admin/tenants";
        let id = |named: &str| tenant_named(named).to_string();
        Ok(match self {
            Self::List => call(Method::GET, ROUTE, &[], None),
            Self::Create { name, options } => {
                let body =
                    json!({"name": name, "provisioning": options.provisioning, "quota": options.quota()?});
                call(Method::POST, ROUTE, &[], Some(body))
            }
            Self::Update { tenant, active, options } => {
                let body = json!({"active": active, "provisioning": options.provisioning, "quota": options.quota()?});
                call(Method::PATCH, ROUTE, &[&id(&tenant)], Some(body))
            }
            Self::Deactivate { tenant } => call(Method::DELETE, ROUTE, &[&id(&tenant)], None),
        })
    }
}

impl TenantOptions {
    fn quota(&self) -> Result<Object, Failure> {
        let known = json!(crate::stateful::directory::tenants::Quota::default());
        let entry = |text: &String| {
            let (key, number) = text.split_once('=').filter(|(key, _)| known.get(key).is_some())?;
            Some((key.to_owned(), number.parse::<i64>().ok()?.into()))
        };
        let keys: Vec<_> = known.as_object().into_iter().flat_map(Object::keys).map(String::as_str).collect();
        let quota = self.quotas.iter().map(entry).collect::<Option<_>>();
        Ok(quota.ok_or(format!("--quota takes KEY=N, where KEY is one of {}", keys.join(", ")))?)
    }
}

impl ScimToken {
    fn into_call(self) -> Call {
        const ROUTE: &str = "v1/system/scim/tokens";
        match self {
            Self::Create { ttl_seconds } => {
                call(Method::POST, ROUTE, &[], Some(json!({"ttl_seconds": ttl_seconds})))
            }
            Self::List => call(Method::GET, ROUTE, &[], None),
            Self::Delete { id } => call(Method::DELETE, ROUTE, &[&id], None),
        }
    }
}

impl User {
    fn into_call(self) -> Call {
        const ROUTE: &str = "v1/users";
        match self {
            Self::Logout { user } => call(Method::POST, ROUTE, &[&user, "logout"], None),
            Self::Sessions { user } => call(Method::GET, ROUTE, &[&user, "sessions"], None),
            Self::Tokens { user } => call(Method::GET, ROUTE, &[&user, "access-tokens"], None),
            Self::Revoke { user, id } => call(Method::DELETE, ROUTE, &[&user, "access-tokens", &id], None),
        }
    }
}

impl Garden {
    fn into_call(self) -> Call {
        const ROUTE: &str = "v1/gardens";
        match self {
            Self::Create { slug, name } => call(
                Method::POST,
                ROUTE,
                &[],
                Some(json!({"name": name.as_ref().unwrap_or(&slug), "slug": slug})),
            ),
            Self::List => call(Method::GET, ROUTE, &[], None),
            Self::Show { garden } => call(Method::GET, ROUTE, &[&garden], None),
            Self::Delete { garden } => call(Method::DELETE, ROUTE, &[&garden], None),
            Self::Members { garden } => call(Method::GET, ROUTE, &[&garden, "members"], None),
            Self::Add { garden, entity, role } => call(
                Method::POST,
                ROUTE,
                &[&garden, "members"],
                Some(json!({"entity_uri": entity, "role": role})),
            ),
            Self::SetRole { garden, entity, role } => {
                call(Method::PATCH, ROUTE, &[&garden, "members", &entity], Some(json!({"role": role})))
            }
            Self::Remove { garden, entity } => {
                call(Method::DELETE, ROUTE, &[&garden, "members", &entity], None)
            }
        }
    }
}
