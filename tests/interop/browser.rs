//! Headless Chromium with a profile of its own, driven over WebDriver.

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::peer::command;
use crate::proxy::free_address;
use crate::python::assert_holds;
use crate::support::mint::COOKIE_NAME;
use crate::support::process::Process;
use crate::support::{Address, Request, poll, wait_until};

const FLAGS: [&str; 6] = [
    "--headless",
    // The sandbox starts neither as root nor in most containers.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    // Nothing but loopback can be reached.
    "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

/// Elements are named by CSS selectors, and are waited for.
pub struct Browser {
    _driver: Process,
    _home: TempDir,
    address: Address,
    session: String,
}

pub struct Tab(Value);

impl Browser {
    pub fn start() -> Self {
        let home = TempDir::new().expect("a temporary directory");
        let address = free_address();
        let Address::Tcp(socket) = address else { panic!("the driver takes a port") };
        let mut driver = command("chromedriver");
        driver.arg(format!("--port={}", socket.port())).env("HOME", home.path()).env("TMPDIR", home.path());
        let driver = Process::spawn(driver);
        wait_until("chromedriver listens", || address.try_connect().is_ok());

        let wanted =
            json!({"goog:chromeOptions": {"args": FLAGS}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let mut browser = Self { _driver: driver, _home: home, address, session: "/session".into() };
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/session/{}", text(&started["sessionId"]));
        browser
    }

    /// Follows redirects, and returns once the last page has loaded.
    #[track_caller]
    pub fn open(&self, url: &str) {
        self.post("/url", json!({"url": url}));
    }

    #[track_caller]
    pub fn url(&self) -> String {
        text(&self.get("/url"))
    }

    /// Waits until the address is exactly `url`.
    #[track_caller]
    pub fn arrives_at(&self, url: &str) {
        let arrived = poll(|| (self.url() == url).then_some(()));
        assert!(arrived.is_some(), "not at {url}, but {}", self.whereabouts());
    }

    /// Waits until the page's visible text has `words`.
    #[track_caller]
    pub fn shows(&self, words: &str) {
        let shown = poll(|| self.visible_text().filter(|text| text.contains(words)));
        assert!(shown.is_some(), "no {words:?} {}", self.whereabouts());
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.post(&format!("{}/click", self.element(selector)), json!({}));
    }

    /// A final `\n` submits the form.
    #[track_caller]
    pub fn type_into(&self, selector: &str, keys: &str) {
        self.post(&format!("{}/value", self.element(selector)), json!({"text": keys}));
    }

    /// A DOM property that is text, such as `value` or `innerText`.
    #[track_caller]
    pub fn property(&self, selector: &str, name: &str) -> String {
        text(&self.get(&format!("{}/property/{name}", self.element(selector))))
    }

    /// Runs a function's body in the page, whatever its CSP. A promise is awaited.
    #[track_caller]
    pub fn run(&self, script: &str) -> Value {
        self.post("/execute/sync", json!({"script": script, "args": []}))
    }

    /// The cookie that this page's address would get, with `value`, `httpOnly` and `sameSite`.
    #[track_caller]
    pub fn cookie(&self, name: &str) -> Option<Value> {
        self.get("/cookie").as_array()?.iter().find(|cookie| cookie["name"] == name).cloned()
    }

    #[track_caller]
    pub fn session_cookie(&self) -> String {
        let cookie = self.cookie(COOKIE_NAME).expect("a session cookie");
        assert_holds(&cookie, json!({"httpOnly": true, "sameSite": "Lax", "domain": "localhost"}));
        cookie["value"].as_str().expect("text").to_owned()
    }

    /// Sets `SameSite=Lax` on the cookies of this page's address, and counts them.
    #[track_caller]
    pub fn make_cookies_lax(&self) -> usize {
        let mut cookies = self.get("/cookie").as_array().expect("a list").clone();
        for cookie in &mut cookies {
            cookie["sameSite"] = "Lax".into();
            self.post("/cookie", json!({"cookie": cookie}));
        }
        cookies.len()
    }

    /// What a CSP has blocked since the last call.
    #[track_caller]
    pub fn blocked(&self) -> Vec<String> {
        let log = self.post("/se/log", json!({"type": "browser"}));
        let messages = log.as_array().expect("a list").iter().map(|entry| text(&entry["message"]));
        messages.filter(|message| message.contains("Content Security Policy")).collect()
    }

    /// Opens an empty tab, and goes to it.
    #[track_caller]
    pub fn new_tab(&self) -> Tab {
        let tab = Tab(self.post("/window/new", json!({"type": "tab"}))["handle"].take());
        self.switch_to(&tab);
        tab
    }

    #[track_caller]
    pub fn switch_to(&self, tab: &Tab) {
        self.post("/window", json!({"handle": tab.0}));
    }

    #[track_caller]
    fn element(&self, selector: &str) -> String {
        let query = json!({"using": "css selector", "value": selector});
        let found = poll(|| self.call("POST", "/element", &query).ok());
        let Some(found) = found else { panic!("no {selector} {}", self.whereabouts()) };
        format!("/element/{}", text(&found["element-6066-11e4-a52e-4f735466cecf"]))
    }

    /// `None` between two pages.
    fn visible_text(&self) -> Option<String> {
        let script = json!({"script": "return document.body.innerText", "args": []});
        self.call("POST", "/execute/sync", &script).ok().as_ref().map(text)
    }

    fn whereabouts(&self) -> String {
        format!("at {}:\n{}", self.url(), self.visible_text().unwrap_or_default())
    }

    #[track_caller]
    fn get(&self, path: &str) -> Value {
        self.call("GET", path, &Value::Null).expect(path)
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.call("POST", path, &body).expect(path)
    }

    fn call(&self, method: &str, path: &str, body: &Value) -> Result<Value, String> {
        let request = Request::new(method, &format!("{}{path}", self.session));
        let response =
            self.address.send(&if body.is_null() { request } else { request.body(body.to_string()) });
        let value = response.json()["value"].take();
        if response.status == 200 { Ok(value) } else { Err(value["message"].to_string()) }
    }
}

impl Drop for Browser {
    /// Chromium would outlive a driver that is only killed.
    fn drop(&mut self) {
        if let Ok(mut connection) = self.address.try_connect() {
            connection.write(Request::new("DELETE", &self.session).to_bytes()).closes();
        }
    }
}

#[track_caller]
fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("not text: {value}")).to_owned()
}
