//! Listing and searching resources, a page at a time (RFC 7644 section 3.4.2).

use axum::extract::Request;
use scim_v2::filter::Filter;
use scim_v2::schema_urns::LIST_RESPONSE;
use serde_json::{Value, json};

use super::context::ScimContext;
use super::error::{ScimResult, ScimType};
use super::filter::Predicate;
use super::representation::{self, Projection};
use super::schema::ResourceType;
use super::value::get_ignoring_case;
use super::{ScimJson, parser};
use crate::stateful::directory::records::Record;
use crate::util::json::{self, Object};

/// The most resources in one response, whatever `count` asks for.
pub const MAX_PAGE_SIZE: usize = 1000;
const DEFAULT_PAGE_SIZE: usize = 100;

struct Search {
    filter: Option<Filter>,
    page: PageRange,
    projection: Projection,
}

#[derive(Clone, Copy)]
struct PageRange {
    offset: usize,
    limit: usize,
}

/// A search by `GET`, with its parameters in the query.
pub async fn by_query(
    resource_types: &[&'static ResourceType],
    context: ScimContext,
) -> ScimResult<ScimJson> {
    let projection = Projection::from_query(&context.query)?;
    let parameter = |name: &str| Ok(context.query.get_strict(name)?.map(str::to_owned));
    let search = Search::new(parameter, projection)?;
    search.run(resource_types, &context).await
}

/// A search by `POST` to `.search`, with its parameters in the body (RFC 7644 section 3.4.3).
pub async fn by_body(
    resource_types: &[&'static ResourceType],
    context: ScimContext,
    request: Request,
) -> ScimResult<ScimJson> {
    // If a filter in the query were ignored, the response would list everyone.
    if context.query.get_strict("filter")?.is_some() {
        return Err(ScimType::InvalidFilter.because("A search by POST takes its filter in the body."));
    }
    let body = context.read_body(request).await?;
    let included = list_parameter(&body, "attributes")?;
    let excluded = list_parameter(&body, "excludedAttributes")?;
    let projection = Projection::new(&included, &excluded)?;
    let parameter = |name: &str| Ok(body_parameter(&body, name)?.map(as_query_text));
    let search = Search::new(parameter, projection)?;
    search.run(resource_types, &context).await
}

fn body_parameter<'a>(body: &'a Object, name: &str) -> ScimResult<Option<&'a Value>> {
    Ok(get_ignoring_case(body, name)?.filter(|value| !value.is_null()))
}

fn list_parameter(body: &Object, name: &str) -> ScimResult<Vec<String>> {
    let items = body_parameter(body, name)?.map(json::items).unwrap_or_default();
    Ok(items.iter().map(as_query_text).collect())
}

/// A JSON value as it would be written in a query, so that both kinds of search share one reader.
fn as_query_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// A `ListResponse` that holds `resources`, which start `offset` results into `total`.
pub fn list_response(total: usize, offset: usize, resources: Vec<Value>) -> ScimJson {
    // Not built by `json!`, which would copy the resources.
    let mut list = Object::new();
    list.insert("schemas".into(), json!([LIST_RESPONSE]));
    list.insert("totalResults".into(), total.into());
    list.insert("startIndex".into(), (offset + 1).into());
    list.insert("itemsPerPage".into(), resources.len().into());
    list.insert("Resources".into(), resources.into());
    ScimJson(list.into())
}

impl Search {
    fn new(
        parameter: impl Fn(&str) -> ScimResult<Option<String>>,
        projection: Projection,
    ) -> ScimResult<Self> {
        // RFC 7644 section 3.4.2.4: a number that is too low counts as the lowest that is allowed.
        let number = |name: &str| {
            let Some(text) = parameter(name)? else { return Ok(None) };
            match text.parse::<i64>() {
                Ok(number) => Ok(Some(number.max(0) as usize)),
                Err(_) => Err(ScimType::InvalidValue.because(format!("{name} must be a whole number."))),
            }
        };
        let filter = match parameter("filter")? {
            Some(text) => Some(parser::parse_filter(&text)?),
            None => None,
        };
        let start_index = number("startIndex")?.unwrap_or(1);
        let count = number("count")?.unwrap_or(DEFAULT_PAGE_SIZE);
        let page = PageRange { offset: start_index.saturating_sub(1), limit: count.min(MAX_PAGE_SIZE) };
        Ok(Self { filter, page, projection })
    }

    /// Pages through the resource types as one list, in which each type follows the one before.
    async fn run(
        self,
        resource_types: &[&'static ResourceType],
        context: &ScimContext,
    ) -> ScimResult<ScimJson> {
        let mut total = 0;
        let mut resources = Vec::new();
        for resource_type in resource_types {
            let page = PageRange {
                offset: self.page.offset.saturating_sub(total),
                limit: self.page.limit - resources.len(),
            };
            let (match_count, records) = match &self.filter {
                Some(filter) => {
                    let predicate = Predicate::from_filter(filter, resource_type, resource_types)?;
                    find_matching(context, resource_type, &predicate, page).await?
                }
                None => {
                    let directory = context.app.directory()?;
                    directory
                        .page(resource_type.table, context.client.tenant, page.offset, page.limit)
                        .await?
                }
            };
            total += match_count;
            resources.extend(self.projection.render(context, resource_type, &records).await?);
        }
        Ok(list_response(total, self.page.offset, resources))
    }
}

/// The number of records that match, and those of them that are on `page`.
async fn find_matching(
    context: &ScimContext,
    resource_type: &ResourceType,
    predicate: &Predicate,
    page: PageRange,
) -> ScimResult<(usize, Vec<Record>)> {
    let memberships_needed = predicate.memberships_needed(resource_type);
    let index_key = predicate.index_key(resource_type);
    let mut scan =
        context.app.directory()?.scan(resource_type.table, context.client.tenant, index_key).await?;
    let mut match_count = 0;
    let mut records = Vec::new();
    while let Some(batch) = scan.next_batch().await? {
        let resources =
            representation::render_unprojected(context, resource_type, &batch, memberships_needed.as_deref())
                .await?;
        for (record, resource) in batch.into_iter().zip(resources) {
            if !predicate.matches(&resource) {
                continue;
            }
            if match_count >= page.offset && records.len() < page.limit {
                records.push(record);
            }
            match_count += 1;
        }
    }
    Ok((match_count, records))
}
