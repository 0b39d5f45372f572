"""Real MLflow on SQLite. The child's code runs in a thread here, which saves importing MLflow for
each command and lets a test break its calls. validation/test_tracking.py has the real process."""

import os
import shutil
import subprocess
import threading
from contextlib import suppress
from types import SimpleNamespace

import pytest
from mlflow import MlflowClient

import tailfield as tf
from tailfield.platform.tracking import courier, delivery, tracking_uri


class ChildThread(threading.Thread):
    def __init__(self, words, **_):
        super().__init__(daemon=True)
        (self.orders, self.stdin), (self.stdout, self.replies) = (
            (os.fdopen(read), os.fdopen(write, "w")) for read, write in (os.pipe(), os.pipe())
        )
        self.experiment, self.killed, self.wait = words[-1], False, self.join
        self.start()

    def run(self):
        with self.orders, self.replies, suppress(SystemExit):
            inbox = delivery.Inbox(self.orders)
            delivery.Delivery(tracking_uri(), self.experiment, inbox, self).run()

    def write(self, text):
        if self.killed:
            raise SystemExit
        self.replies.write(text)

    def flush(self):
        self.replies.flush()

    def kill(self):
        self.killed = True


@pytest.fixture(scope="package")
def empty_store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "mlflow.db"
    MlflowClient(f"sqlite:///{path}")
    return path


@pytest.fixture
def client(tailfield, empty_store, tmp_path, monkeypatch):
    shutil.copy(empty_store, tmp_path)
    in_thread = SimpleNamespace(**vars(subprocess) | {"Popen": ChildThread})
    monkeypatch.setattr(courier, "subprocess", in_thread)
    monkeypatch.setattr(delivery, "_FIRST_PAUSE", 0.001)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return MlflowClient(tracking_uri())


@pytest.fixture
def data(client):
    sites = tf.Sites.on_grid(3, 3)
    tf.simulate(tf.model("brown-resnick", sites, range=0.5), sites, 40).to_netcdf("z.nc")
    return "z.nc"
