"""Counts and times of requests, and the versions served, for Prometheus."""

import time
from collections.abc import Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pipeline.serving.http.live import LiveModel


class Metrics:
    def __init__(self) -> None:
        self.registry = own = CollectorRegistry()
        request = ["method", "route"]
        model = ["dataset", "horizon"]
        self.requests = Counter(
            "nightcast_requests", "Requests answered.", [*request, "status"], registry=own
        )
        self.seconds = Histogram("nightcast_request_seconds", "The time to answer.", request, registry=own)
        self.in_progress = Gauge("nightcast_requests_in_progress", "Requests under way.", registry=own)
        self.version = Gauge("nightcast_model_version", "The version that answers.", model, registry=own)
        self.fault = Gauge("nightcast_model_fault", "1 while /models shows a fault.", model, registry=own)

    def text(self, models: Iterable[LiveModel]) -> bytes:
        for model in models:
            labels = model.store.dataset, model.store.horizon
            self.version.labels(*labels).set(model.state.version or 0)
            self.fault.labels(*labels).set(model.state.fault is not None)
        return generate_latest(self.registry)


class Metered:
    """ASGI middleware. No label holds a client's own text, so their number is bounded."""

    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app = app
        self.metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        started = time.perf_counter()
        status = 500

        async def noting(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            with self.metrics.in_progress.track_inprogress():
                return await self.app(scope, receive, noting)
        finally:
            method = scope["method"] if scope["method"] in ("GET", "POST") else "other"
            route = getattr(scope.get("route"), "path", "other")
            self.metrics.requests.labels(method, route, status).inc()
            self.metrics.seconds.labels(method, route).observe(time.perf_counter() - started)
