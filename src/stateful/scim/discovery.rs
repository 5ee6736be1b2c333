//! The endpoints that describe the service (RFC 7644 section 4).

use scim_v2::schema_urns::{RESOURCE_TYPE, SERVICE_PROVIDER_CONFIG};
use serde_json::{Value, json};

use super::error::ScimResult;
use super::schema::{KINDS, Kind, SCHEMAS, text};
use super::search::{MAX_PAGE, list_response};
use super::{Call, Id, Reply};
use crate::stateful::api::ApiError;

pub async fn configuration(call: Call) -> Reply {
    Reply(json!({
        "schemas": [SERVICE_PROVIDER_CONFIG],
        "patch": {"supported": true},
        "bulk": {"supported": false, "maxOperations": 0, "maxPayloadSize": 0},
        "filter": {"supported": true, "maxResults": MAX_PAGE},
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
            "location": format!("{}/ServiceProviderConfig", call.base),
        },
    }))
}

pub fn resource_types(call: &Call) -> Vec<Value> {
    let shown = |kind: &Kind| {
        json!({
            "schemas": [RESOURCE_TYPE],
            "id": kind.name,
            "name": kind.name,
            "endpoint": kind.endpoint,
            "schema": kind.urn,
            "schemaExtensions": Vec::from_iter(kind.extension.map(|urn| json!({"schema": urn, "required": false}))),
            "meta": {"resourceType": "ResourceType", "location": call.location("/ResourceTypes", kind.name)},
        })
    };
    KINDS.map(shown).into()
}

pub fn schemas(call: &Call) -> Vec<Value> {
    let mut schemas = SCHEMAS.clone();
    for schema in &mut schemas {
        let location = call.location("/Schemas", text(schema, "id"));
        schema.pointer_mut("/meta/location").into_iter().for_each(|own| *own = location.as_str().into());
    }
    schemas
}

type Catalogue = fn(&Call) -> Vec<Value>;

pub async fn list(catalogue: Catalogue, call: Call) -> ScimResult<Reply> {
    // Ignoring it would let a client believe that all of these match.
    if call.query.get("filter")?.is_some() {
        return Err(ApiError::forbidden("This endpoint takes no filter.").into());
    }
    let all = catalogue(&call);
    Ok(list_response(all.len(), 0, all))
}

pub async fn one(catalogue: Catalogue, call: Call, Id(id): Id) -> ScimResult<Reply> {
    let found = catalogue(&call).into_iter().find(|one| text(one, "id").eq_ignore_ascii_case(&id));
    Ok(Reply(found.ok_or_else(|| ApiError::not_found("schema or resource type"))?))
}
