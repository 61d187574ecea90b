"""Running the service."""

import logging
import socket
import threading

import uvicorn

from pipeline.errors import UserError
from pipeline.project import Project
from pipeline.serving.http.app import make_app
from pipeline.serving.http.guard import Access
from pipeline.serving.http.live import LiveModels, log

WATCH_SECONDS = 2.0
_SHUTDOWN_SECONDS = 30


def run(project: Project, host: str, port: int, access: Access) -> None:
    """Serve until a signal comes, and then finish the requests in progress."""
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    log.setLevel(logging.INFO)
    with _listening(host, port) as listener:
        models = LiveModels(project)
        stopped = threading.Event()
        models.refresh()
        if not models.known:
            log.warning("The registry has no model yet. Each is served as soon as a run promotes it.")
        address = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        print(f"Serving on {address}. The API's page is {address}/docs", flush=True)
        config = uvicorn.Config(
            make_app(models, access),
            log_level="warning",
            ws="none",
            timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
        )
        watcher = threading.Thread(target=_watch, args=(models, stopped))
        watcher.start()
        try:
            uvicorn.Server(config).run([listener])
        finally:
            stopped.set()
            watcher.join()


def _listening(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise UserError(f"cannot listen on {host}, port {port}: {cause}. Change --host or --port.") from None
    # Connections inherit this. Without it an answer's body waits 40 ms behind its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _watch(models: LiveModels, stopped: threading.Event) -> None:
    while not stopped.wait(WATCH_SECONDS):
        models.refresh()
