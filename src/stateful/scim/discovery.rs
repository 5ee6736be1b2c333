//! The endpoints that describe the service (RFC 7644 section 4).

use scim_v2::schema_urns::{RESOURCE_TYPE, SERVICE_PROVIDER_CONFIG};
use serde_json::{Value, json};

use super::ScimJson;
use super::context::{PathParameter, ScimContext};
use super::error::ScimResult;
use super::schema::{RESOURCE_TYPES, ResourceType, SCHEMAS, string_field};
use super::search::{MAX_PAGE_SIZE, list_response};
use crate::stateful::api::ApiError;

/// `GET /ServiceProviderConfig`: the optional features that are supported (RFC 7643 section 5).
pub async fn service_provider_config(context: ScimContext) -> ScimJson {
    ScimJson(json!({
        "schemas": [SERVICE_PROVIDER_CONFIG],
        "patch": {"supported": true},
        "bulk": {"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
        "filter": {"supported": true, "maxResults": MAX_PAGE_SIZE},
        "changePassword": {"supported": false},
        "sort": {"supported": false},
        "etag": {"supported": false},
        "authenticationSchemes": [{
            "type": "oauthbearertoken",
            "name": "Bearer token",
            "description": "A token from POST /v1/system/scim/tokens.",
            "primary": true,
        }],
        "meta": {
            "resourceType": "ServiceProviderConfig",
            "location": format!("{}/ServiceProviderConfig", context.base_url),
        },
    }))
}

/// The entries of `/ResourceTypes` (RFC 7643 section 6).
pub fn resource_types(context: &ScimContext) -> Vec<Value> {
    let describe = |resource_type: &ResourceType| {
        let extension = resource_type.extension_urn.map(|urn| json!({"schema": urn, "required": false}));
        let location = context.location("/ResourceTypes", resource_type.name);
        json!({
            "schemas": [RESOURCE_TYPE],
            "id": resource_type.name,
            "name": resource_type.name,
            "endpoint": resource_type.endpoint,
            "schema": resource_type.schema_urn,
            "schemaExtensions": extension.as_slice(),
            "meta": {"resourceType": "ResourceType", "location": location},
        })
    };
    RESOURCE_TYPES.map(describe).into()
}

/// The entries of `/Schemas` (RFC 7643 section 7).
pub fn schemas(context: &ScimContext) -> Vec<Value> {
    let mut schemas = SCHEMAS.clone();
    for schema in &mut schemas {
        let url = context.location("/Schemas", string_field(schema, "id"));
        if let Some(location) = schema.pointer_mut("/meta/location") {
            *location = url.into();
        }
    }
    schemas
}

/// [`resource_types`] or [`schemas`].
type Entries = fn(&ScimContext) -> Vec<Value>;

/// Lists all the entries of a discovery endpoint.
pub async fn list(entries: Entries, context: ScimContext) -> ScimResult<ScimJson> {
    // RFC 7644 section 4: if the filter were ignored, a client would believe that every entry matches it.
    if context.query.get("filter")?.is_some() {
        return Err(ApiError::forbidden("This endpoint takes no filter.").into());
    }
    let entries = entries(&context);
    Ok(list_response(entries.len(), 0, entries))
}

/// Gives one entry of a discovery endpoint, by its id.
pub async fn get(entries: Entries, context: ScimContext, id: PathParameter) -> ScimResult<ScimJson> {
    let has_id = |entry: &Value| string_field(entry, "id").eq_ignore_ascii_case(&id.0);
    match entries(&context).into_iter().find(has_id) {
        Some(entry) => Ok(ScimJson(entry)),
        None => Err(ApiError::not_found("schema or resource type").into()),
    }
}
