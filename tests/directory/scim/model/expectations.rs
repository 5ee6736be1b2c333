//! What must hold after each step of a history.

use super::*;

fn names_in(answer: &Response, header: &str) -> Names {
    answer.header(header).expect("an allow has it").split_whitespace().map(str::to_owned).collect()
}

impl History<'_> {
    pub fn check_everything(&self) {
        for credential in &self.credentials {
            self.check_credential(credential);
        }
        for (who, person) in self.people.iter().enumerate() {
            self.check_namesake(who);
            if !person.is_active {
                self.check_inactive_person(who);
            }
        }
    }

    /// The groups and the scopes that a person has now, at home or in another tenant.
    pub fn held_by(&self, who: usize, has_directory_groups: bool) -> (Names, Names) {
        let mut groups = vec![PROVIDER_GROUP];
        if has_directory_groups {
            groups.extend(self.people[who].groups.iter().map(|group| GROUPS[*group]));
        }
        let scopes = groups.iter().flat_map(|(_, scopes)| *scopes).map(|scope| scope.to_string()).collect();
        (groups.iter().map(|(name, _)| name.to_string()).collect(), scopes)
    }

    /// Another subject with the person's username is refused, or has none of their groups.
    pub fn check_namesake(&self, who: usize) {
        let token = self.provider_token(who, true, json!({"sub": "u-namesake", "groups": null}));
        let answer = self.gatepost.send(&api().bearer(token));
        assert!(answer.status == 401 || answer.header("X-Groups") == Some(""), "a namesake: {answer:?}");
    }

    /// Even a token that no revocation reaches is refused.
    fn check_inactive_person(&self, who: usize) {
        for is_at_home in [true, false] {
            let token = self.provider_token(who, is_at_home, json!({"iat": now() + 5}));
            self.gatepost.send(&api().bearer(token)).denied("auth.revoked");
        }
    }

    fn check_credential(&self, credential: &Credential) {
        let Credential { step, kind, bearer, .. } = credential;
        let what = format!("the {kind:?} of step {step}");
        let answer = self.gatepost.send(&api().bearer(bearer));
        if credential.is_revoked {
            assert_eq!(answer.header("X-Auth-Error"), Some("auth.revoked"), "{what} is revoked: {answer:?}");
            return;
        }
        assert_eq!(answer.status, 200, "{what} must pass: {answer:?}");

        let groups = names_in(&answer, "X-Groups");
        let scopes = names_in(&answer, "X-Scopes");
        let may_be_namesake =
            *kind == Kind::RegistryToken && self.deployment == Deployment::MatchingBySubject;
        let (user_groups, user_scopes) =
            self.held_by(credential.person, credential.is_at_home && !may_be_namesake);
        assert!(groups.is_subset(&user_groups), "{what} has {groups:?}, and its user {user_groups:?}");
        let (due_groups, due_scopes) = match kind {
            Kind::ProviderToken | Kind::RegistryToken => (user_groups, user_scopes),
            Kind::ApiToken | Kind::AppToken => {
                (&credential.groups & &user_groups, &credential.scopes & &user_scopes)
            }
            Kind::NarrowedToken => (Names::new(), &credential.scopes & &user_scopes),
            Kind::Key => (Names::new(), credential.scopes.clone()),
        };
        assert!(groups.is_superset(&due_groups), "{what} has {groups:?}, and is due {due_groups:?}");
        assert_eq!(scopes, due_scopes, "the scopes of {what}");

        if *kind == Kind::Key {
            let write = self.gatepost.send(&original("POST", "/api/servers").bearer(bearer));
            assert_eq!(write.status, if scopes.contains("write") { 200 } else { 403 }, "a write by {what}");
        }
        if *kind != Kind::ProviderToken && groups.contains(ADMINS) {
            let creation = self.gatepost.call(bearer, "POST /v1/system/scim/tokens", Value::Null);
            assert_eq!(creation.status, 403, "a SCIM token by {what}");
        }
    }
}
