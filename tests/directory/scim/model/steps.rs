//! The steps of a history. Each acts on gatepost, and then changes the model as the manual says.

use super::*;

const KINDS: [Kind; 6] = [
    Kind::ProviderToken,
    Kind::RegistryToken,
    Kind::ApiToken,
    Kind::NarrowedToken,
    Kind::AppToken,
    Kind::Key,
];

impl History<'_> {
    /// Gives each person a garden role and a first token.
    pub fn begin(&mut self) {
        self.gatepost
            .call(&self.admin, "POST /v1/gardens", json!({"slug": "team", "name": "Team"}))
            .gives(201);
        for who in 0..self.people.len() {
            let member = json!({"entity_uri": format!("oidc:{}", self.people[who].subject)});
            self.gatepost.call(&self.admin, "POST /v1/gardens/team/members", member).gives(201);
            self.issue(who, Kind::ProviderToken, true);
        }
    }

    pub fn take_random_step(&mut self) {
        let who = self.random.usize(..self.people.len());
        let is_provisioned = self.people[who].user.is_some();
        let is_active = self.people[who].is_active;
        match self.random.u32(..100) {
            0..35 if is_active => {
                let kind = KINDS[self.random.usize(..KINDS.len())];
                let is_at_home = self.deployment != Deployment::MultiTenant || self.random.u32(..3) > 0;
                self.issue(who, kind, is_at_home);
            }
            0..35 => self.set_active(who, true),
            35..47 => self.toggle_garden_role(who),
            47..51 => self.log_out(who),
            _ if !is_provisioned => self.provision(who),
            51..85 => self.toggle_group(who),
            85..91 => self.rename(who),
            91..97 => self.set_active(who, !is_active),
            _ => self.delete(who),
        }
    }

    /// A token that the provider issues to the person now.
    pub fn provider_token(&self, who: usize, is_at_home: bool, changes: Value) -> String {
        let person = &self.people[who];
        let organization = (self.deployment == Deployment::MultiTenant && is_at_home).then_some("acme");
        let claims =
            json!({"preferred_username": person.name, "org_id": organization, "groups": [PROVIDER_GROUP.0]});
        self.world.token(&person.subject, merge(claims, changes))
    }

    fn record(&mut self, who: usize, what: &str) {
        self.log.push(format!("{}: {what}", self.people[who].subject));
    }

    fn user(&self, who: usize) -> &Resource {
        self.people[who].user.as_ref().expect("the person is provisioned")
    }

    fn issue(&mut self, who: usize, kind: Kind, is_at_home: bool) {
        self.issue_from(who, kind, is_at_home, json!({}));
    }

    /// `changes` go into the provider's token that the credential is, or is made from.
    fn issue_from(&mut self, who: usize, mut kind: Kind, is_at_home: bool, changes: Value) {
        // The registry's tokens name no tenant, so no tenant's SCIM reaches them.
        if kind == Kind::RegistryToken && self.deployment == Deployment::MultiTenant {
            kind = Kind::ApiToken;
        }
        self.record(
            who,
            &format!("gets a {kind:?}{}", if is_at_home { "" } else { " with no organization" }),
        );
        // A revocation also refuses what is issued later in its own second.
        wait_until("the revocation's second is over", || now() > self.people[who].revoked_through);

        let (groups, mut scopes) = self.held_by(who, is_at_home);
        let signed_in = self.provider_token(who, is_at_home, changes.clone());
        let bearer = match kind {
            Kind::ProviderToken => signed_in,
            Kind::RegistryToken => {
                let name = &self.people[who].name;
                self_signed(json!({"sub": name, "groups": [PROVIDER_GROUP.0], "scope": null, "iat": now()}))
            }
            Kind::ApiToken => self.gatepost.api_token(&signed_in, json!({})),
            Kind::NarrowedToken => {
                let scope = self.random.choice(&scopes).expect("everyone has a scope").clone();
                scopes = Names::from([scope]);
                self.gatepost.api_token(&signed_in, json!({"requested_scopes": scopes}))
            }
            Kind::AppToken => self.gatepost.app_token(&self.provider_token(
                who,
                is_at_home,
                merge(changes, json!({"aud": "app"})),
            )),
            Kind::Key => {
                scopes = Names::from(["read".into()]);
                if is_at_home && self.people[who].is_garden_writer {
                    scopes.insert("write".into());
                }
                self.revoke(who, |earlier| earlier.kind == Kind::Key && earlier.is_at_home == is_at_home);
                self.gatepost.key(&signed_in)
            }
        };
        let step = self.log.len() - 1;
        let credential =
            Credential { step, kind, person: who, is_at_home, bearer, groups, scopes, is_revoked: false };
        self.credentials.push(credential);
    }

    fn provision(&mut self, who: usize) {
        let has_external_id = self.deployment == Deployment::MatchingBySubject || self.random.bool();
        self.record(
            who,
            if has_external_id { "is provisioned with an externalId" } else { "is provisioned" },
        );
        let person = &self.people[who];
        let user =
            self.scim.user(&person.name, json!({"externalId": has_external_id.then_some(&person.subject)}));
        self.people[who].user = Some(user);
        if self.deployment == Deployment::MatchingBySubject {
            // The namesake comes before the owner, when there is a group to gain.
            self.toggle_group(who);
            self.check_namesake(who);
        }
        // The owner's first match. It binds the user even if the token is revoked.
        self.gatepost.send(&api().bearer(self.provider_token(who, true, json!({}))));
    }

    fn toggle_group(&mut self, who: usize) {
        let group = self.random.usize(..GROUPS.len());
        let is_leaving = self.people[who].groups.remove(&group);
        if !is_leaving {
            self.people[who].groups.insert(group);
        }
        self.record(who, &format!("{} {}", if is_leaving { "leaves" } else { "joins" }, GROUPS[group].0));
        let change = op(if is_leaving { "remove" } else { "add" }, "members", members(&[self.user(who)]));
        let before = now();
        self.scim.patch(&self.groups[group], change);

        // The provider's last token named the group too, and is still valid.
        if is_leaving && self.people[who].is_active && before > self.people[who].revoked_through {
            let stale = json!({"groups": [PROVIDER_GROUP.0, GROUPS[group].0], "iat": before});
            let kinds = [Kind::ApiToken, Kind::NarrowedToken, Kind::AppToken, Kind::Key];
            let kind = kinds[self.random.usize(..kinds.len())];
            self.issue_from(who, kind, true, stale);
        }
    }

    fn toggle_garden_role(&mut self, who: usize) {
        self.people[who].is_garden_writer ^= true;
        let role = if self.people[who].is_garden_writer { "writer" } else { "reader" };
        self.record(who, &format!("becomes a garden's {role}"));
        let route = format!("PATCH /v1/gardens/team/members/oidc:{}", self.people[who].subject);
        self.gatepost.call(&self.admin, &route, json!({"role": role})).gives(200);
        // A key that has lost `write` never gets it back.
        if role == "reader" {
            for credential in self.credentials.iter_mut().filter(|credential| credential.person == who) {
                credential.scopes.remove("write");
            }
        }
    }

    fn rename(&mut self, who: usize) {
        let name = format!("name-{}", self.log.len());
        self.record(who, &format!("is renamed to {name}"));
        self.scim.set(self.user(who), "userName", name.as_str());
        self.people[who].name = name;
        self.revoke(who, |credential| credential.kind == Kind::RegistryToken);
        if !self.people[who].is_active {
            self.revoke_until_now(who, |_| true);
        }
    }

    fn set_active(&mut self, who: usize, is_active: bool) {
        self.record(who, if is_active { "is reactivated" } else { "is deactivated" });
        self.scim.set(self.user(who), "active", is_active);
        self.people[who].is_active = is_active;
        if !is_active {
            self.revoke_until_now(who, |_| true);
        }
    }

    fn delete(&mut self, who: usize) {
        self.record(who, "is deleted");
        self.scim.delete(self.user(who));
        let person = &mut self.people[who];
        person.user = None;
        person.is_active = true;
        person.groups.clear();
        self.revoke_until_now(who, |_| true);
    }

    fn log_out(&mut self, who: usize) {
        self.record(who, "is logged out");
        let route = format!("POST /v1/users/{}/logout", self.people[who].subject);
        self.gatepost.call(&self.admin, &route, Value::Null).gives(204);
        // Without a user, nothing ties the subject to a username, or shows that it belongs to this tenant.
        let is_provisioned = self.people[who].user.is_some();
        self.revoke_until_now(who, |credential| {
            is_provisioned || (credential.is_at_home && credential.kind != Kind::RegistryToken)
        });
    }

    fn revoke_until_now(&mut self, who: usize, is_reached: impl Fn(&Credential) -> bool) {
        self.people[who].revoked_through = now();
        self.revoke(who, is_reached);
    }

    fn revoke(&mut self, who: usize, is_reached: impl Fn(&Credential) -> bool) {
        for credential in &mut self.credentials {
            credential.is_revoked |= credential.person == who && is_reached(credential);
        }
    }
}
