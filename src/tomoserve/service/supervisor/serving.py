"""Starting the three parts in order, keeping them up, and stopping them."""

import fcntl
import http.client
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from redis import RedisError

from tomoserve.errors import TomoserveError
from tomoserve.service.errors import Unavailable
from tomoserve.service.jobs.workers import Workers
from tomoserve.service.logs import set_up_logging
from tomoserve.service.settings import Settings, load_settings
from tomoserve.service.storage.broker import Broker
from tomoserve.service.storage.store import Store, disk_errors
from tomoserve.service.supervisor.embedded import broker_command, socket_folder, sync_policy
from tomoserve.service.supervisor.processes import Child, Family

_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# The processes of a supervisor that was killed need a moment to go.
_LOCK_WAIT_S = 1.5
_STOP_WAIT_S = 8.0


def serve(
    *,
    host: str | None = None,
    port: int | None = None,
    data_dir: Path | None = None,
    workers: int | None = None,
) -> int:
    """Run until Ctrl-C or SIGTERM. None takes the setting; port 0 takes a free one."""
    settings = load_settings(host=host, port=port, data_dir=data_dir, workers=workers)
    set_up_logging("serve", settings.log_level)
    store = Store(settings.data_dir, settings.reserve_mb)
    settings.check_address()
    with ExitStack() as stack:
        lock = stack.enter_context(_locked(settings.data_dir))
        listener = stack.enter_context(_listen(settings.host, settings.port))
        signals = stack.enter_context(_noting_signals())
        sockets = socket_folder()
        family = stack.enter_context(closing(Family([sockets, settings.address_file])))
        supervisor = _Supervisor(settings, store, family, signals, sockets / "broker.sock")
        stack.callback(supervisor.stop)
        supervisor.start_broker(lock)
        supervisor.start_service(listener)
        while not signals:
            supervisor.tend()
            time.sleep(0.1)
    return 0


class _Supervisor:
    def __init__(
        self, settings: Settings, store: Store, family: Family, signals: list[int], socket: Path
    ) -> None:
        self._settings = settings
        self._store = store
        self._socket = socket
        self._broker = Broker(f"unix://{socket}")
        self._has_room = store.free_bytes() > 0
        self._family = family
        self._signals = signals

    def start_broker(self, lock: int) -> None:
        folder = self._settings.address_file.parent
        with disk_errors():
            folder.mkdir(mode=0o700, exist_ok=True)
            self._settings.address_file.write_text(self._broker.url)
        # The broker shares the lock: no second one can open its files while it lives.
        command = broker_command(self._socket, self._has_room)
        self._family.add(Child("broker", command, cwd=folder, pass_fds=[lock]))
        self._await(self._broker_answers, f"See {folder / 'valkey.log'}.")

    def start_service(self, listener: socket.socket) -> None:
        settings, port = self._settings, listener.getsockname()[1]
        environment = os.environ | {
            "TOMOSERVE_REDIS_URL": self._broker.url,
            "TOMOSERVE_DATA_DIR": str(settings.data_dir),
            "TOMOSERVE_HOST": settings.host,
            "TOMOSERVE_PORT": str(port),
            "TOMOSERVE_WORKERS": str(settings.workers or ""),
        }
        # -P: a file in the working directory must not shadow a module.
        python, descriptor = [sys.executable, "-P", "-m"], listener.fileno()
        api = [*python, "tomoserve_api", "--fd", str(descriptor)]
        workers = Workers(self._broker, settings.lease_s)
        earlier = {(worker.id, worker.pid) for worker in workers.known()}
        self._family.add(Child("api", api, env=environment, pass_fds=[descriptor]))
        if settings.workers != 0:
            self._family.add(Child("worker", [*python, "tomoserve_worker"], env=environment))

        def has_workers() -> bool:
            new = {(worker.id, worker.pid) for worker in workers.list()} - earlier
            return len(new) >= (1 if settings.workers is None else settings.workers)

        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(settings.host, settings.host)
        if self._await(lambda: has_workers() and _answers(host, port), "Its message is above."):
            shown = f"[{host}]" if ":" in host else host
            print(f"tomoserve is ready at http://{shown}:{port}", flush=True)

    def tend(self) -> None:
        """Restart what has died, and keep the broker alive on a full disk."""
        with suppress(OSError, RedisError):  # Tried again at the next call.
            if (has_room := self._store.free_bytes() > 0) != self._has_room:
                self._family.children[0].command = broker_command(self._socket, has_room)
                self._broker.redis.config_set("appendfsync", sync_policy(has_room))
                self._has_room = has_room
        self._family.tend()

    def stop(self) -> None:
        """SIGTERM lets running steps drain, Ctrl-C hands them back, a second signal kills."""
        signals, children = self._signals, self._family.children
        number, wait_s = signal.SIGINT, _STOP_WAIT_S
        if signals[:1] == [signal.SIGTERM]:
            number, wait_s = signal.SIGTERM, wait_s + self._settings.drain_s
        # Only the worker tells the two apart, and SIGINT would make a starting API print a trace.
        first = {one: number if one.name == "worker" else signal.SIGTERM for one in children[1:]}
        self._family.stop(first, wait_s, lambda: len(signals) > 1)
        self._family.stop(dict.fromkeys(children[:1], signal.SIGTERM), _STOP_WAIT_S, lambda: False)

    def _broker_answers(self) -> bool:
        self._broker.ping()
        return True

    def _await(self, ready: Callable[[], bool], advice: str) -> bool:
        while not self._signals:
            for name, status in self._family.tend().items():
                if status != -signal.SIGKILL:
                    raise TomoserveError(f"The {name} did not start. {advice}")
            with suppress(Unavailable):
                if ready():
                    return True
            time.sleep(0.05)
        return False


def _answers(host: str, port: int) -> bool:
    try:
        with closing(http.client.HTTPConnection(host, port, timeout=1)) as connection:
            connection.request("GET", "/healthz")
            return connection.getresponse().status < 500
    except (OSError, http.client.HTTPException):
        return False


@contextmanager
def _locked(data_dir: Path) -> Iterator[int]:
    with (data_dir / "serve.lock").open("a") as file:
        deadline = time.monotonic() + _LOCK_WAIT_S
        while True:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                if time.monotonic() > deadline:
                    raise TomoserveError(
                        f"Another `tomoserve serve` is using {data_dir}. Stop it, or choose "
                        "another folder with --data-dir."
                    ) from None
                time.sleep(0.05)
        yield file.fileno()


def _listen(host: str, port: int) -> socket.socket:
    """Held here, so that connections wait instead of being refused while the API restarts."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise TomoserveError(
            f"Cannot listen on {host} port {port}: {reason}. Choose another with --port."
        ) from None
    # Connections inherit it. asyncio sets it only on sockets that it can tell are TCP.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def _noting_signals() -> Iterator[list[int]]:
    received: list[int] = []
    # Under nohup SIGHUP is ignored, and stays so.
    wanted = [n for n in _SIGNALS if n != signal.SIGHUP or signal.getsignal(n) != signal.SIG_IGN]
    before = [signal.signal(number, lambda n, _: received.append(n)) for number in wanted]
    try:
        yield received
    finally:
        for number, handler in zip(wanted, before, strict=True):
            signal.signal(number, handler)
