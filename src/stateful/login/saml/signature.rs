//! Verifying a provider's signatures, and establishing which element each one covers.
//!
//! gamlastan does the cryptography, and this module decides what it is shown. Left alone, it would
//! run XPath and XSLT transforms and read the files that a reference names, all before it looks at
//! a key, and it would try only the first key. So a signature's form is checked first, and each key
//! gets a verifier of its own.

use gamlastan::core::namespace::XMLDSIG_NS as DS;
use gamlastan::crypto::{Key, KeysManager, SamlVerifier, VerifyResult};
use url::form_urlencoded;

use crate::util::quote::Quoted;
use crate::util::xml::{self, Name, Node};

/// The element `ds:Signature`.
pub const SIGNATURE: Name = (DS, "Signature");
const MAX_INCLUSIVE_PREFIXES: usize = 16;
const ENVELOPED_SIGNATURE: &str = "http://www.w3.org/2000/09/xmldsig#enveloped-signature";
const EXCLUSIVE_C14N: &str = "http://www.w3.org/2001/10/xml-exc-c14n#";
const EXCLUSIVE_C14N_WITH_COMMENTS: &str = "http://www.w3.org/2001/10/xml-exc-c14n#WithComments";

/// Proof that one of the provider's keys signed an element. The signature covers everything in the
/// element but the `Signature` itself, from which nothing may be read.
#[derive(Clone, Copy)]
pub struct SignedElement<'a>(Node<'a>);

/// Proof that one of the provider's keys signed a query in the HTTP-Redirect binding.
pub struct SignedQuery {
    message: String,
}

impl SignedQuery {
    /// The query's `SAMLRequest`, still deflated and in base64.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// `root` as a signed element, since the query's signature covers the whole message. `root` must have been
    /// parsed from [`Self::message`].
    pub fn covering<'a>(&self, root: Node<'a>) -> SignedElement<'a> {
        SignedElement(root)
    }
}

/// Why a message was not accepted. Each variant holds the cause, for the audit log.
pub enum VerifyError {
    /// No known key verifies the signature. A key in newer metadata might.
    NoMatchingKey(String),
    /// The message is refused whatever the keys are.
    Invalid(String),
}

impl VerifyError {
    /// The cause, for the audit log.
    pub fn into_cause(self) -> String {
        match self {
            Self::NoMatchingKey(cause) | Self::Invalid(cause) => cause,
        }
    }
}

impl From<String> for VerifyError {
    fn from(cause: String) -> Self {
        Self::Invalid(cause)
    }
}

/// A `Signature`, and the element that holds it and that it must cover.
struct EnvelopedSignature<'a> {
    signature: Node<'a>,
    parent: Node<'a>,
}

impl<'a> SignedElement<'a> {
    /// Verifies the signature of `element`, and that of `root` if it has one, with one and the same
    /// key. Any other signature in the document is an error.
    ///
    /// `root` must have been parsed from exactly `text`, and `element` must be `root` or inside it.
    pub fn verify(text: &str, root: Node<'a>, element: Node<'a>, keys: &[Key]) -> Result<Self, VerifyError> {
        let signatures = find_signatures(root, element)?;
        for signature in &signatures {
            signature.check_form()?;
        }
        let mut last_failure = String::new();
        for key in keys {
            let results = verifier(key)
                .verify_all_enveloped(text)
                .map_err(|error| format!("the signature is refused: {}", Quoted(&error.to_string())))?;
            if signatures.iter().all(|signature| signature.is_verified_in(&results)) {
                return Ok(Self(element));
            }
            for result in results {
                if let VerifyResult::Invalid { reason } = result {
                    last_failure = reason;
                }
            }
        }
        let cause = format!("no key in the metadata verifies the signature: {}", Quoted(&last_failure));
        Err(VerifyError::NoMatchingKey(cause))
    }

    /// The element that is signed.
    pub fn node(self) -> Node<'a> {
        self.0
    }
}

fn find_signatures<'a>(root: Node<'a>, element: Node<'a>) -> Result<Vec<EnvelopedSignature<'a>>, String> {
    let root_signature = root.optional(SIGNATURE)?;
    let mut signatures = vec![EnvelopedSignature { signature: element.one(SIGNATURE)?, parent: element }];
    if let Some(signature) = root_signature
        && root.id != element.id
    {
        signatures.push(EnvelopedSignature { signature, parent: root });
    }
    if root.descendants().filter(|node| node.is(SIGNATURE)).count() != signatures.len() {
        return Err("the message has a Signature in a place where none belongs".into());
    }
    Ok(signatures)
}

impl EnvelopedSignature<'_> {
    /// Whether the verifier found this very signature valid, with one reference, to this very parent.
    /// This is the defence against signature wrapping.
    ///
    /// The verifier parses the text again, and names nodes by their ids in its own tree. Those are
    /// our ids only because it uses the same parser. Two tests guard that:
    /// `node_ids_match_the_signature_verifiers` and `assertion_must_carry_its_own_signature`.
    fn is_verified_in(&self, results: &[VerifyResult]) -> bool {
        results.iter().any(|result| {
            let VerifyResult::Valid { signature_node, references, .. } = result else { return false };
            let [reference] = references.as_slice() else { return false };
            *signature_node == self.signature.id
                && reference.digest_verified
                && reference.resolved_node == Some(self.parent.id)
        })
    }

    /// Checks that the signature keeps to SAML's profile of XML-DSig (SAML Core section 5.4).
    fn check_form(&self) -> Result<(), String> {
        let signed_info = self.signature.one((DS, "SignedInfo"))?;
        // The verifier finds attributes by their local name, so it could read `x:URI` where we read `URI`.
        if signed_info.descendants().any(Node::has_prefixed_attribute) {
            return Err("the SignedInfo has an attribute with a prefix".into());
        }
        // Canonicalization handles each prefix for each element, before any key is tried.
        let mut prefix_lists = signed_info.descendants().filter_map(|node| node.attribute("PrefixList"));
        if prefix_lists.any(|list| list.split_whitespace().count() > MAX_INCLUSIVE_PREFIXES) {
            return Err(format!(
                "the signature has a PrefixList of more than {MAX_INCLUSIVE_PREFIXES} names"
            ));
        }

        // SAML Core section 5.4.2: a single reference, to the ID of the element that is signed.
        let reference = signed_info.one((DS, "Reference"))?;
        if reference.require("URI")?.strip_prefix('#') != Some(self.parent.require("ID")?) {
            return Err(format!(
                "the signature's Reference is not to the {} that holds it",
                self.parent.name()
            ));
        }

        // SAML Core sections 5.4.3 and 5.4.4.
        let transforms: Vec<_> = reference.one((DS, "Transforms"))?.children().map(algorithm).collect();
        let canonicalization = algorithm(signed_info.one((DS, "CanonicalizationMethod"))?);
        let has_allowed_transforms =
            matches!(transforms[..], [ENVELOPED_SIGNATURE, second] if is_exclusive_c14n(second));
        if !has_allowed_transforms || !is_exclusive_c14n(canonicalization) {
            return Err(
                "the signature's transforms are not enveloped-signature and exclusive canonical form".into(),
            );
        }
        Ok(())
    }
}

fn algorithm(node: Node<'_>) -> &str {
    node.attribute("Algorithm").unwrap_or_default()
}

fn is_exclusive_c14n(algorithm: &str) -> bool {
    matches!(algorithm, EXCLUSIVE_C14N | EXCLUSIVE_C14N_WITH_COMMENTS)
}

/// Verifies the signature of a query in the HTTP-Redirect binding (SAML Bindings section 3.4.4.1).
pub fn verify_redirect_query(raw_query: &str, keys: &[Key]) -> Result<SignedQuery, VerifyError> {
    let signature = xml::base64(&decoded_parameter(raw_query, "Signature")?).unwrap_or_default();
    let algorithm = decoded_parameter(raw_query, "SigAlg")?;
    // The parameters are signed as they were sent, since a value has more than one URL encoding.
    let signed_names = ["SAMLRequest", "RelayState", "SigAlg"];
    let signed_pairs: Vec<_> =
        signed_names.into_iter().filter_map(|name| raw_pair(raw_query, name)).collect();
    let signed_text = signed_pairs.join("&");
    let is_signed_by = |key| {
        verifier(key).verify_redirect_query(signed_text.as_bytes(), &signature, &algorithm).unwrap_or(false)
    };
    if !keys.iter().any(is_signed_by) {
        let cause = format!("no key in the metadata verifies the signature, of {}", Quoted(&algorithm));
        return Err(VerifyError::NoMatchingKey(cause));
    }
    Ok(SignedQuery { message: decoded_parameter(raw_query, "SAMLRequest")? })
}

/// The first `name=value` in the query, as it was sent.
fn raw_pair<'a>(raw_query: &'a str, name: &str) -> Option<&'a str> {
    raw_query.split('&').find(|pair| pair.split('=').next() == Some(name))
}

fn decoded_parameter(raw_query: &str, name: &str) -> Result<String, String> {
    match raw_pair(raw_query, name).and_then(|pair| form_urlencoded::parse(pair.as_bytes()).next()) {
        Some((_, value)) => Ok(value.into_owned()),
        None => Err(format!("the query has no {name}")),
    }
}

/// A verifier that knows only `key`. By default it accepts RSA and ECDSA with SHA-256, SHA-384 and
/// SHA-512, and trusts no key that comes in the message.
fn verifier(key: &Key) -> SamlVerifier {
    let mut keys = KeysManager::new();
    keys.add_key(key.clone());
    SamlVerifier::new(keys)
}
