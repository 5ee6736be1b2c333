//! Listing and searching, a page at a time.

use axum::extract::Request;
use scim_v2::filter::Filter;
use scim_v2::schema_urns::LIST_RESPONSE;
use serde_json::{Value, json};

use super::error::{Bad, ScimResult};
use super::filter::Test;
use super::schema::Kind;
use super::show::{self, Selection};
use super::value::member;
use super::{Call, Reply, grammar};
use crate::stateful::directory::records::Record;
use crate::util::json;

pub const MAX_PAGE: usize = 1000;
const USUAL_PAGE: usize = 100;

struct Search {
    filter: Option<Filter>,
    skip: usize,
    count: usize,
    selection: Selection,
}

pub async fn by_query(kinds: &[&'static Kind], call: Call) -> ScimResult<Reply> {
    let parameter = |name: &str| Ok(call.query.get_strict(name)?.map(str::to_owned));
    Search::new(parameter, Selection::of_query(&call.query)?)?.run(kinds, &call).await
}

pub async fn by_body(kinds: &[&'static Kind], call: Call, request: Request) -> ScimResult<Reply> {
    // Ignored, it would list everyone.
    if call.query.get_strict("filter")?.is_some() {
        return Err(Bad::Filter.because("A search by POST takes its filter in the body."));
    }
    let body = call.body(request).await?;
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let given = |name: &str| ScimResult::Ok(member(&body, name)?.filter(|value| !value.is_null()));
    let names =
        |name| ScimResult::Ok(Vec::from_iter(given(name)?.into_iter().flat_map(json::items).map(text)));
    let selection = Selection::new(&names("attributes")?, &names("excludedAttributes")?)?;
    Search::new(|name| Ok(given(name)?.map(text)), selection)?.run(kinds, &call).await
}

pub fn list_response(total: usize, skipped: usize, resources: Vec<Value>) -> Reply {
    let mut list = json!({
        "schemas": [LIST_RESPONSE],
        "totalResults": total,
        "startIndex": skipped + 1,
        "itemsPerPage": resources.len(),
    });
    list.as_object_mut().map(|list| list.insert("Resources".into(), resources.into()));
    Reply(list)
}

impl Search {
    fn new(parameter: impl Fn(&str) -> ScimResult<Option<String>>, selection: Selection) -> ScimResult<Self> {
        // RFC 7644 section 3.4.2.4 moves a number that is out of range into it.
        let number = |name: &str| match parameter(name)?.map(|text| text.parse::<i64>()).transpose() {
            Ok(number) => Ok(number.map(|number| number.max(0) as usize)),
            Err(_) => Err(Bad::Value.because(format!("{name} must be a whole number."))),
        };
        Ok(Self {
            filter: parameter("filter")?.as_deref().map(grammar::filter).transpose()?,
            skip: number("startIndex")?.unwrap_or(1).saturating_sub(1),
            count: number("count")?.unwrap_or(USUAL_PAGE).min(MAX_PAGE),
            selection,
        })
    }

    /// The results of one kind follow those of the one before.
    async fn run(self, kinds: &[&'static Kind], call: &Call) -> ScimResult<Reply> {
        let (mut total, mut resources) = (0, Vec::new());
        for kind in kinds {
            let (skip, count) = (self.skip.saturating_sub(total), self.count - resources.len());
            let (found, page) = match &self.filter {
                Some(filter) => passing(call, kind, &Test::new(filter, kind, kinds)?, skip, count).await?,
                None => call.app.directory()?.page(kind.table, call.client.tenant, skip, count).await?,
            };
            total += found;
            resources.extend(self.selection.show(call, kind, &page).await?);
        }
        Ok(list_response(total, self.skip, resources))
    }
}

/// How many records pass, and one page of them.
async fn passing(
    call: &Call,
    kind: &Kind,
    test: &Test,
    skip: usize,
    count: usize,
) -> ScimResult<(usize, Vec<Record>)> {
    let (mut total, mut page, links) = (0, Vec::new(), test.links_needed(kind));
    let mut scan = call.app.directory()?.scan(kind.table, call.client.tenant, test.key(kind)).await?;
    while let Some(batch) = scan.next_batch().await? {
        let resources = show::whole(call, kind, &batch, links.as_deref()).await?;
        for (record, _) in batch.into_iter().zip(resources).filter(|(_, resource)| test.passes(resource)) {
            if total >= skip && page.len() < count {
                page.push(record);
            }
            total += 1;
        }
    }
    Ok((total, page))
}
