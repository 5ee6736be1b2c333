//! Which element a provider has signed. gamlastan does the cryptography; this decides what it is shown.
//!
//! Left alone, it would run XPath and XSLT transforms and read the files that a reference names, all before
//! it looks at a key, and it would try only the first key.

use gamlastan::core::namespace::XMLDSIG_NS as DS;
use gamlastan::crypto::{Key, KeysManager, SamlVerifier, VerifyResult};
use url::form_urlencoded;

use crate::util::quote::Quoted;
use crate::util::xml::{self, Name, Node};

pub const SIGNATURE: Name = (DS, "Signature");
const MAX_PREFIXES: usize = 16;
const ENVELOPED: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const EXCLUSIVE: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const EXCLUSIVE_WITH_COMMENTS: &str = "http://www.w3.org/2001/10/xml-exc-c14n#WithComments";

/// An element that a key of the provider has signed, with all that is in it but its own `Signature`.
#[derive(Clone, Copy)]
pub struct Signed<'a>(Node<'a>);

pub enum Unverified {
    /// Newer metadata might verify it.
    NoKeyFits(String),
    Refused(String),
}

impl From<String> for Unverified {
    fn from(why: String) -> Self {
        Self::Refused(why)
    }
}

impl<'a> Signed<'a> {
    /// `element` must be signed, and `root` may be. No other signature may be in `text`, which they are of.
    pub fn verify(text: &str, root: Node<'a>, element: Node<'a>, keys: &[Key]) -> Result<Self, Unverified> {
        let outer = root.optional(SIGNATURE)?.filter(|_| root.id != element.id);
        let mut expected = vec![(element.one(SIGNATURE)?, element)];
        expected.extend(outer.map(|signature| (signature, root)));
        if root.descendants().filter(|node| node.is(SIGNATURE)).count() != expected.len() {
            return Err("the message has a Signature in a place where none belongs".to_owned().into());
        }
        expected.iter().try_for_each(|(signature, signed)| check_form(*signature, *signed))?;

        let mut fault = String::new();
        for key in keys {
            let results = verifier(key).verify_all_enveloped(text);
            let results = results
                .map_err(|error| format!("the signature is refused: {}", Quoted(&error.to_string())))?;
            let is_proven = |(signature, signed): &(Node, Node)| {
                results.iter().any(|result| proves(result, *signature, *signed))
            };
            if expected.iter().all(is_proven) {
                return Ok(Self(element));
            }
            for result in results {
                if let VerifyResult::Invalid { reason } = result {
                    fault = reason;
                }
            }
        }
        Err(Unverified::NoKeyFits(format!(
            "no key in the metadata verifies the signature: {}",
            Quoted(&fault)
        )))
    }

    pub fn node(self) -> Node<'a> {
        self.0
    }
}

/// The message in a query whose signature verifies (Bindings, 3.4.4.1), still in base64 and deflated.
pub fn signed_request(query: &str, keys: &[Key]) -> Result<String, Unverified> {
    // As they were sent, since there is more than one way to encode them.
    let pair = |name| query.split('&').find(|pair| pair.split('=').next() == Some(name));
    let value = |name| {
        let decoded = pair(name).and_then(|pair| form_urlencoded::parse(pair.as_bytes()).next());
        decoded.map(|(_, value)| value).ok_or_else(|| format!("the query has no {name}"))
    };
    let signature = xml::base64(&value("Signature")?).unwrap_or_default();
    let algorithm = value("SigAlg")?;
    let signed =
        Vec::from_iter(["SAMLRequest", "RelayState", "SigAlg"].into_iter().filter_map(pair)).join("&");
    let verifies = |key| verifier(key).verify_redirect_query(signed.as_bytes(), &signature, &algorithm);
    if !keys.iter().any(|key| verifies(key).unwrap_or(false)) {
        let cause = format!("no key in the metadata verifies the signature, of {}", Quoted(&algorithm));
        return Err(Unverified::NoKeyFits(cause));
    }
    Ok(value("SAMLRequest")?.into_owned())
}

/// By default it takes RSA and ECDSA with SHA-256, -384 and -512, and no key from the message.
fn verifier(key: &Key) -> SamlVerifier {
    let mut keys = KeysManager::new();
    keys.add_key(key.clone());
    SamlVerifier::new(keys)
}

/// The verifier parses the same text with the same parser, so its node ids are ours.
fn proves(result: &VerifyResult, signature: Node, signed: Node) -> bool {
    let VerifyResult::Valid { signature_node, references, .. } = result else { return false };
    *signature_node == signature.id
        && matches!(references.as_slice(), [only] if only.digest_verified && only.resolved_node == Some(signed.id))
}

/// The one form that SAML gives a signature (Core, 5.4).
fn check_form(signature: Node, signed: Node) -> Result<(), String> {
    let info = signature.one((DS, "SignedInfo"))?;
    // The verifier finds attributes by local name, so it could read others than these.
    if info.descendants().any(Node::has_prefixed_attribute) {
        return Err("the SignedInfo has an attribute with a prefix".into());
    }
    // Before any key is tried, the canonical form handles each of these for each element.
    let mut prefix_lists = info.descendants().filter_map(|node| node.attribute("PrefixList"));
    if prefix_lists.any(|list| list.split_whitespace().count() > MAX_PREFIXES) {
        return Err(format!("the signature has a PrefixList of more than {MAX_PREFIXES} names"));
    }
    let reference = info.one((DS, "Reference"))?;
    if reference.require("URI")?.strip_prefix('#') != Some(signed.require("ID")?) {
        return Err(format!("the signature's Reference is not to the {} that holds it", signed.name()));
    }
    let transforms = reference.one((DS, "Transforms"))?.children();
    let steps = transforms.chain([info.one((DS, "CanonicalizationMethod"))?]);
    match steps.map(|step| step.attribute("Algorithm").unwrap_or_default()).collect::<Vec<_>>()[..] {
        [ENVELOPED, EXCLUSIVE | EXCLUSIVE_WITH_COMMENTS, EXCLUSIVE | EXCLUSIVE_WITH_COMMENTS] => Ok(()),
        _ => {
            Err("the signature's transforms are not enveloped-signature and exclusive canonical form".into())
        }
    }
}
