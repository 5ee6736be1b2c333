"""The Docker engine that scripts/check-compose has started."""

import json
import os
import subprocess
from http.client import HTTPConnection

from native import Answer


def try_command(*command, cwd=None, **variables):
    # No variable of this machine may leak into a stack.
    env = {name: os.environ[name] for name in ["PATH", "DOCKER_HOST", "DOCKER_CONFIG"]}
    return subprocess.run(
        command,
        cwd=cwd,
        env=env | {"PYTHONDONTWRITEBYTECODE": "1"} | variables,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )


def command(*words, **options):
    done = try_command(*words, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout.strip()


def inspect(container):
    return json.loads(command("docker", "inspect", container))[0]


def addresses(container):
    networks = inspect(container)["NetworkSettings"]["Networks"]
    return {name: network["IPAddress"] for name, network in networks.items()}


def get(path, token=None, body=None):
    """Asks the port that each stack publishes. The status is 0 if nothing answers."""
    connection = HTTPConnection("127.0.0.1", 8080, timeout=30)
    headers = {"Authorization": f"Bearer {token}"} if token else {}
    try:
        connection.request("POST" if body else "GET", path, body, headers)
        response = connection.getresponse()
        return Answer(response.status, response.headers, response.read().decode())
    except ConnectionError:
        return Answer(0, {}, "")
    finally:
        connection.close()


class Project:
    def __init__(self, folder, **variables):
        self.folder = folder
        self.variables = variables

    def try_run(self, *words):
        return try_command(*words, cwd=self.folder, **self.variables)

    def run(self, *words):
        return command(*words, cwd=self.folder, **self.variables)

    def compose(self, *words):
        return self.run("docker", "compose", *words)

    def containers(self, service):
        return self.compose("ps", "--all", "--quiet", service).split()

    def down(self):
        # pytest shows this when a test has failed.
        print(self.try_run("docker", "compose", "logs", "--tail", "10").stdout)
        everything = command("docker", "ps", "--all", "--quiet").split()
        if everything:
            command("docker", "rm", "--force", *everything)
        command("docker", "network", "prune", "--force")
        if volumes := command("docker", "volume", "ls", "--quiet").split():
            command("docker", "volume", "rm", *volumes)

    def move(self, service):
        """Has a service's container return at another address, while another container holds its old one."""
        [container] = self.containers(service)
        [(network, old)] = addresses(container).items()
        command("docker", "stop", container)
        holder = ["docker", "run", "--detach", "--network", network]
        for _ in range(8):
            held = command(*holder, "stand-in/debian", "sleep", "infinity")
            if addresses(held)[network] == old:
                break
        command("docker", "start", container)
        assert addresses(container)[network] != old
