"""The alert rules and the dashboard, against a real Prometheus that scrapes the real gatepost."""

import json
import re
import socket
from functools import partial
from http.client import HTTPConnection
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import urlencode

import yaml
from native import REPO, Container, output, request, wait_for

MONITORING = REPO / "deploy/monitoring"
ALERT_TESTS = Path(__file__).with_name("alerts.test.yaml")
RULES = [
    rule
    for group in yaml.safe_load((MONITORING / "alerts.yaml").read_text())["groups"]
    for rule in group["rules"]
]
SELECTOR = re.compile(r"\b(?:gatepost_\w+|up)\b(?:\{[^}]*\})?")


def test_alerts_fire_when_they_should():
    assert "SUCCESS" in output("promtool", "test", "rules", ALERT_TESTS)


def test_every_alert_is_tested_firing_and_quiet():
    cases = [
        case
        for test in yaml.safe_load(ALERT_TESTS.read_text())["tests"]
        for case in test["alert_rule_test"]
    ]
    tested = {(case["alertname"], "exp_alerts" in case) for case in cases}
    assert tested == {
        (rule["alert"], fires) for rule in RULES for fires in (True, False)
    }


def start_busy_gatepost(stack, provider):
    """Returns the metrics address of a gatepost that has seen each event that the rules and panels show."""
    files = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=stack.root)
    )
    stack.serve(files)
    base = f"http://127.0.0.1:{files.server_port}"
    issuers = {"up": provider.jwks_file.name, "down": "absent.json"}
    settings = (
        'metrics_listen = "127.0.0.1:0"\nroutes = [{ path = "/open", access = "public" }]\n'
        + f'directory.url = "sqlite://{stack.root}/gatepost.db"\n'
        + "".join(
            f'[issuers.{name}]\nissuer = "{base}/{name}"\naudience = "site"\njwks_url = "{base}/{file}"\n'
            for name, file in issuers.items()
        )
    )
    file = stack.folder("settings", {"gatepost.toml": settings}) / "gatepost.toml"
    process = stack.start_gatepost(
        Container("gatepost", {"GATEPOST_CONFIG": str(file)})
    )
    with file.open("a") as edited:
        edited.write("# An edit.\n")
    process.logged("reloaded")

    check = partial(request, stack.socket("gatepost", 8888), "/validate")
    original = {
        "X-Original-URL": "https://site.example.com/",
        "X-Original-Method": "GET",
    }
    good, unverifiable = (
        provider.token(iss=f"{base}/{name}", aud="site", sub="alice")
        for name in issuers
    )
    for _ in range(2):
        assert check(good, original).outcome == (200, None)
    assert check(unverifiable, original).outcome == (503, "auth.issuer_unavailable")
    assert check("unknown", original).outcome == (401, "auth.untrusted_token")
    assert check(good).outcome == (403, "request.target_missing")
    return process.logged(r"metrics on (\S+)")[1]


def start_shadowing_gatepost(stack):
    """Returns the metrics address of a gatepost that has the registry's series. They need no database to be up."""
    # It has no /validate, and a 404 is an answer to compare as well.
    auth_server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=stack.root)
    )
    stack.serve(auth_server)
    silent_database = stack.cleanup.enter_context(
        socket.create_server(("127.0.0.1", 0))
    )
    env = {
        "GATEPOST_METRICS_LISTEN": "127.0.0.1:0",
        "GATEPOST_REGISTRY__SHADOW": "true",
        "SECRET_KEY": "s" * 32,
        "STORAGE_BACKEND": "mongodb-ce",
        "MONGODB_CONNECTION_STRING": f"mongodb://127.0.0.1:{silent_database.getsockname()[1]}",
        "AUTH_SERVER_URL": f"http://127.0.0.1:{auth_server.server_port}",
    }
    process = stack.start_gatepost(Container("shadow", env))
    original = {
        "X-Original-URL": "https://site.example.com/api/servers",
        "X-Original-Method": "GET",
    }
    assert (
        request(stack.socket("shadow", 8888), "/validate", None, original).status == 404
    )
    return process.logged(r"metrics on (\S+)")[1]


def start_prometheus(stack, *targets):
    """Returns a function that gives the labels of each series that a query finds."""
    job = {
        "job_name": "gatepost",
        "scrape_interval": "1s",
        "static_configs": [{"targets": targets}],
    }
    folder = stack.folder(
        "prometheus", {"config.yaml": json.dumps({"scrape_configs": [job]})}
    )
    flags = [
        f"--config.file={folder}/config.yaml",
        f"--storage.tsdb.path={folder}",
        "--web.listen-address=127.0.0.1:0",
    ]
    process = stack.spawn("prometheus", ["prometheus", *flags])
    process.logged("ready to receive")
    address = process.logged(r'"Listening on".* address=(\S+)')[1]

    def query(expression):
        connection = HTTPConnection(address, timeout=60)
        connection.request("GET", "/api/v1/query?" + urlencode({"query": expression}))
        reply = json.load(connection.getresponse())
        connection.close()
        assert reply["status"] == "success", (expression, reply)
        return [series["metric"] for series in reply["data"]["result"]]

    # A rate needs two samples.
    wait_for(
        lambda: len(query("sum_over_time(up[5m]) >= 2")) == len(targets), "two scrapes"
    )
    return query


def test_rules_and_panels_find_their_series_in_a_real_scrape(stack, provider):
    query = start_prometheus(
        stack, start_busy_gatepost(stack, provider), start_shadowing_gatepost(stack)
    )
    dashboard = json.loads((MONITORING / "dashboard.json").read_text())

    def expand(expression):
        return (
            expression.replace("$job", "gatepost")
            .replace("$instance", ".+")
            .replace("$__rate_interval", "5m")
        )

    targets = [target for panel in dashboard["panels"] for target in panel["targets"]]
    for target in targets:
        series = query(expand(target["expr"]))
        assert series, target
        assert (
            set(re.findall(r"\{\{(\w+)\}\}", target.get("legendFormat", "")))
            <= series[0].keys()
        ), target

    variables = [
        variable["query"]
        for variable in dashboard["templating"]["list"]
        if variable["type"] == "query"
    ]
    for expression in variables + [item["expr"] for item in RULES + targets]:
        selectors = SELECTOR.findall(expand(expression))
        assert selectors, expression
        for selector in selectors:
            assert query(selector), f"nothing matches {selector}"
