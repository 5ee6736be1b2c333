//! What must be signed, by whom and how, and which XML is read at all.

use super::idp::*;
use super::site::*;
use crate::kit::*;

const NO_KEY: &str = "no key in the metadata verifies";

fn signed_by(sign: impl Fn(&str) -> String) -> impl Fn(&Begun) -> String {
    move |begun| response(Some(&begun.id), &sign(&assertion(Some(&begun.id))))
}

/// A good response, changed after it was signed.
fn tampered(from: &str, to: &str) -> impl Fn(&Begun) -> String {
    move |begun| swap(&begun.response(str::to_owned), from, to)
}

#[test]
fn assertion_must_carry_its_own_signature() {
    let gatepost = world("").serve();
    gatepost.accepts(|begun| KEY.sign(&begun.response(str::to_owned)));
    gatepost.rejects("Assertion has no Signature", signed_by(str::to_owned));
    gatepost.rejects("Assertion has no Signature", |begun| KEY.sign(&signed_by(str::to_owned)(begun)));
}

#[test]
fn only_a_key_in_the_metadata_counts_whatever_certificate_comes_along() {
    let gatepost = world("").serve();
    gatepost.accepts(signed_by(|xml| KEY.sign(xml)));
    gatepost.rejects(NO_KEY, signed_by(|xml| OTHER_KEY.sign(xml)));
    gatepost.rejects(NO_KEY, |begun| OTHER_KEY.sign(&begun.response(str::to_owned)));
    gatepost.rejects(NO_KEY, |begun| KEY.sign(&signed_by(|xml| OTHER_KEY.sign(xml))(begun)));
}

#[test]
fn any_of_several_keys_may_sign() {
    let world = world("");
    world.setup.write("idp.xml", metadata(&[&OTHER_KEY, &EC_KEY, &KEY]));
    let gatepost = world.serve();
    let ecdsa = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256";
    gatepost.accepts(signed_by(|xml| OTHER_KEY.sign(xml)));
    gatepost.accepts(signed_by(|xml| EC_KEY.sign_with(xml, ecdsa, SHA256, str::to_owned)));
    gatepost.sign_in();
}

#[test]
fn change_after_signing_is_refused() {
    let gatepost = world("").serve();
    gatepost.accepts_assertion(|xml| swap(xml, ">dev<", ">ops<"));
    gatepost.rejects(NO_KEY, tampered(">dev<", ">ops<"));
    gatepost.rejects(NO_KEY, tampered("ada@", "bob@"));
}

#[test]
fn sha_1_is_refused_as_signature_or_digest_on_either_element() {
    let gatepost = world("").serve();
    let sha512 = "http://www.w3.org/2001/04/xmlenc#sha512";
    let sha1 = "http://www.w3.org/2000/09/xmldsig#sha1";
    let rsa_sha512 = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha512";
    gatepost.accepts(signed_by(|xml| KEY.sign_with(xml, rsa_sha512, sha512, str::to_owned)));
    for (method, hash, cause) in [(RSA_SHA1, SHA256, RSA_SHA1), (RSA_SHA256, sha1, sha1)] {
        let sign = |xml: &str| KEY.sign_with(xml, method, hash, str::to_owned);
        gatepost.rejects(cause, signed_by(sign));
        gatepost.rejects(cause, |begun| sign(&begun.response(str::to_owned)));
    }
}

#[test]
fn response_holds_exactly_one_assertion_as_its_child() {
    let gatepost = world("").serve();
    let arranged = |arrange: fn(String, String) -> String| {
        signed_by(move |xml| arrange(KEY.sign(xml), swap(xml, "ada@", "bob@")))
    };
    gatepost.accepts(arranged(|signed, _| signed));
    for arrange in [
        |signed, forged| format!("{forged}{signed}"),
        |signed, forged| format!("{signed}{forged}"),
        |signed, other: String| {
            format!("{signed}{}", KEY.sign(&set(&other, "saml:Assertion", "ID", "_second")))
        },
        |signed, forged| format!("<samlp:Extensions>{signed}</samlp:Extensions>{forged}"),
        |signed: String, forged| swap(&signed, "</ds:KeyInfo>", &format!("{forged}</ds:KeyInfo>")),
    ] as [fn(String, String) -> String; 5]
    {
        gatepost.rejects("more than one Assertion", arranged(arrange));
    }
    gatepost.rejects(
        "no Assertion",
        arranged(|signed, _| format!("<samlp:Extensions>{signed}</samlp:Extensions>")),
    );
    gatepost.rejects("is encrypted", arranged(|_, _| "<saml:EncryptedAssertion/>".into()));
}

#[test]
fn what_the_signature_does_not_cover_is_not_read() {
    let gatepost = world("").serve();
    let forged = swap(&swap(&assertion(None), "ada@", "bob@"), ">dev<", ">ops<");
    let forged = element(&forged, "saml:Subject") + &element(&forged, "saml:AttributeStatement");
    for place in ["</ds:KeyInfo>", "<samlp:Status>"] {
        let cookie = gatepost.accepts(tampered(place, &format!("{forged}{place}")));
        gatepost.allows(api().cookie(cookie)).user("ada@example.com").with("X-Groups", "dev");
    }
}

#[test]
fn signature_has_one_reference_to_its_parent_and_no_other_transform() {
    let gatepost = world("").serve();
    let with =
        |change: fn(&str) -> String| signed_by(move |xml| KEY.sign_with(xml, RSA_SHA256, SHA256, change));
    gatepost.accepts(with(str::to_owned));
    gatepost.rejects(
        "Reference is not to the Assertion",
        with(|info| set(info, "ds:Reference", "URI", "idp.xml")),
    );
    gatepost.rejects("with a prefix", with(|info| set(info, "ds:Reference", "ds:URI", "idp.xml")));
    gatepost.rejects(
        "more than one Reference",
        with(|info| swap(info, "</ds:SignedInfo>", &(element(info, "ds:Reference") + "</ds:SignedInfo>"))),
    );
    const XPATH: &str = r#"<ds:Transforms><ds:Transform Algorithm="http://www.w3.org/TR/1999/REC-xpath-19991116">
        <ds:XPath>1</ds:XPath></ds:Transform>"#;
    gatepost.rejects("transforms are not", with(|info| swap(info, "<ds:Transforms>", XPATH)));
    gatepost.rejects("where none belongs", tampered("</ds:KeyInfo>", "<ds:Signature/></ds:KeyInfo>"));
    gatepost.rejects("duplicate ID", |begun| {
        let good = begun.response(str::to_owned);
        set(&good, "samlp:Response", "ID", between(&element(&good, "saml:Assertion"), " ID=\"", "\""))
    });
}

#[test]
fn dtd_is_refused() {
    let gatepost = world("").serve();
    let after =
        |prolog: &'static str| move |begun: &Begun| format!("{prolog}{}", begun.response(str::to_owned));
    gatepost.accepts(after("\u{FEFF}<?xml version=\"1.0\" encoding=\"UTF-8\"?>\r\n"));
    gatepost.rejects("DOCTYPE", after("<!DOCTYPE Response>"));
    gatepost.rejects("DOCTYPE", after("<!DOCTYPE Response [<!ENTITY name 'ada'>]>"));
}

#[test]
fn comment_cannot_cut_a_name_short() {
    let gatepost = world("").serve();
    let longer = |xml: &str| swap(xml, "ada@example.com", "ada@example.com.test");
    gatepost.allows(api().cookie(gatepost.accepts_assertion(longer))).user("ada@example.com.test");
    for (split, cause) in [(".com<!---->.test", "comments"), (".com<![CDATA[.test]]>", "CDATA")] {
        gatepost.rejects(cause, |begun| swap(&begun.response(longer), ".com.test", split));
    }
}

#[test]
fn xml_is_bounded() {
    let gatepost = world("").serve();
    fn attributes(name: &str, count: usize) -> String {
        (0..count).map(|number| format!(" {name}{number}='urn:{number}'")).collect()
    }
    for (extra, good, bad, cause) in [
        (|count| "<a>".repeat(count) + &"</a>".repeat(count), 20, 40, "depth"),
        (|count| "<a/>".repeat(count), 3000, 30_000, "tags and attributes"),
        (|count| format!("<a{}/>", attributes("b", count)), 64, 65, "an XML tag is past"),
        (|count| format!("<a b='{}'/>", ">".repeat(count)), 1000, 1100, "an XML tag is past"),
        (
            |count| format!("<a{}><a{}/></a>", attributes("xmlns:b", count), attributes("xmlns:c", count)),
            20,
            40,
            "namespaces",
        ),
    ] as [(fn(usize) -> String, _, _, _); 5]
    {
        gatepost.accepts(tampered("<samlp:Status>", &(extra(good) + "<samlp:Status>")));
        gatepost.rejects(cause, tampered("<samlp:Status>", &(extra(bad) + "<samlp:Status>")));
    }
}

#[test]
fn rubbish_gets_a_coded_page() {
    let gatepost = world("").serve();
    for (message, cause) in [
        ("<xml>".into(), "not base64"),
        (base64([0xFF, 0xFE]), "not UTF-8"),
        (base64("<a"), "the XML is refused"),
        (base64("<Response/>"), "not a SAML 2.0 Response"),
    ] {
        gatepost.turns_down(post(&[("SAMLResponse", &message)]), "login.rejected", cause);
    }
    for (request, status, code) in [
        (post(&[]), 400, "registry.invalid_argument"),
        (post(&[("SAMLResponse", &"A".repeat(1 << 20))]), 413, "request.body_too_large"),
    ] {
        assert_eq!(gatepost.send(&request).with("X-Auth-Error", code).status, status);
    }
    gatepost.sign_in();
}

#[test]
fn long_prefix_list_is_refused_before_any_key_is_tried() {
    let gatepost = world("").serve();
    let with_prefixes = |count: usize| {
        let list = format!("<ds:SignedInfo><x PrefixList=\"{}\"/>", "p ".repeat(count));
        move |begun: &Begun| {
            let signed = begun.response(str::to_owned);
            let start = signed.find("<ds:SignedInfo").unwrap();
            let end = start + signed[start..].find('>').unwrap() + 1;
            format!("{}{list}{}", &signed[..start], &signed[end..])
        }
    };
    gatepost.rejects(NO_KEY, with_prefixes(16));
    gatepost.rejects("PrefixList", with_prefixes(17));
}
