import kube
import pytest
from native import request

SQLITE = {"replicaCount": 1, "directory": {"store": "sqlite"}}
POSTGRESQL = {
    "directory": {"store": "postgresql", "postgresql": {"existingSecret": "database"}}
}


def store_volume(objects):
    return next(
        volume
        for volume in kube.pod_of(objects)["volumes"]
        if volume["name"] == "store"
    )


def test_there_is_no_store_by_default():
    objects = kube.render({})
    assert "PersistentVolumeClaim" not in objects
    assert "DIRECTORY" not in str(kube.pod_of(objects))


def test_gatepost_makes_its_database_on_the_claimed_volume(stack, provider):
    gatepost = kube.containers(stack, kube.render(kube.example("sqlite")), {})[
        "gatepost"
    ]
    gatepost.env |= provider.env("corp")
    process = stack.start_gatepost(gatepost)
    process.wait_for(
        lambda: request(stack.socket("pod", 8888), "/ready").status == 200, "readiness"
    )
    assert (gatepost.mounts["/data"] / "gatepost.db").is_file()


def test_claim_is_mounted_and_outlives_the_release():
    directory = {"store": "sqlite", "sqlite": {"size": "5Gi", "storageClass": "fast"}}
    objects = kube.render(SQLITE | {"directory": directory})
    claim = objects["PersistentVolumeClaim"]
    assert store_volume(objects)["persistentVolumeClaim"] == {
        "claimName": claim["metadata"]["name"]
    }
    assert claim["metadata"]["annotations"] == {"helm.sh/resource-policy": "keep"}
    assert (
        claim["spec"]["storageClassName"],
        claim["spec"]["resources"]["requests"]["storage"],
    ) == ("fast", "5Gi")


def test_existing_claim_replaces_the_charts_own():
    objects = kube.render(
        SQLITE | {"directory": {"store": "sqlite", "sqlite": {"existingClaim": "mine"}}}
    )
    assert "PersistentVolumeClaim" not in objects
    assert store_volume(objects)["persistentVolumeClaim"] == {"claimName": "mine"}


def test_roll_out_never_has_two_pods_on_sqlite():
    assert kube.render(SQLITE)["Deployment"]["spec"]["strategy"] == {"type": "Recreate"}
    assert (
        kube.render(POSTGRESQL)["Deployment"]["spec"]["strategy"]["type"]
        == "RollingUpdate"
    )


@pytest.mark.parametrize(
    "scale",
    [{"replicaCount": 2}, {"replicaCount": 1, "autoscaling": {"enabled": True}}],
)
def test_several_pods_need_postgresql(scale):
    with pytest.raises(kube.HelmError, match="SQLite serves one pod"):
        kube.render(SQLITE | scale)
    assert "Deployment" in kube.render(POSTGRESQL | scale)


def test_sqlite_can_be_scaled_to_nothing():
    assert (
        kube.render(SQLITE | {"replicaCount": 0})["Deployment"]["spec"]["replicas"] == 0
    )


def test_gatepost_reads_the_postgresql_url_from_the_secret(stack):
    existing = {
        ("Secret", "database"): {
            "url": "postgres://gatepost:hunter2@db.example.com/gatepost"
        }
    }
    gatepost = kube.containers(stack, kube.render(POSTGRESQL), existing)["gatepost"]
    done = stack.check_settings(gatepost)
    assert done.returncode == 0, done.stderr
    assert "hunter2" not in done.stdout + done.stderr

    (gatepost.mounts["/etc/gatepost/store"] / "url").write_text(
        "mysql://db.example.com/gatepost"
    )
    done = stack.check_settings(gatepost)
    assert done.returncode == 1
    assert "directory.url" in done.stderr


@pytest.mark.parametrize(
    "values",
    [
        {"config": {"directory": {"url": "sqlite://gatepost.db"}}},
        {"config": {"directory": {"url_file": "url"}}},
        {"env": [{"name": "GATEPOST_DIRECTORY__URL", "value": "sqlite://gatepost.db"}]},
        {"env": [{"name": "GATEPOST_DIRECTORY__URL_FILE", "value": "/url"}]},
        {"secrets": {"GATEPOST_DIRECTORY__URL": "sqlite://gatepost.db"}},
        {"existingSecret": "mine", "existingSecretKeys": ["GATEPOST_DIRECTORY__URL"]},
    ],
)
def test_url_given_in_another_way_is_refused(values):
    with pytest.raises(kube.HelmError, match="Use directory.store"):
        kube.render(values)


@pytest.mark.parametrize(
    ("directory", "message"),
    [
        ({"store": "postgres"}, "directory/store"),
        ({"store": "postgresql"}, "directory.postgresql.existingSecret"),
        (
            {"postgresql": {"existingSecret": "database"}},
            "directory.postgresql.existingSecret",
        ),
        ({"sqlite": {"existingClaim": "mine"}}, "directory.sqlite.existingClaim"),
    ],
)
def test_half_chosen_store_is_refused(directory, message):
    with pytest.raises(kube.HelmError, match=message):
        kube.render({"directory": directory})
