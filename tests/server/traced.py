"""`bff serve` under real Sentry or OpenTelemetry, set up as their guides say."""

import logging
import os
import sys

COMMAND = (sys.executable, "-m", "tests.server.traced", "serve")


def start_sentry():
    import sentry_sdk
    from sentry_sdk.integrations.logging import LoggingIntegration

    logs = LoggingIntegration(event_level=logging.WARNING)  # so that refusals become events
    sentry_sdk.init(
        os.environ["DSN"], traces_sample_rate=1, attach_stacktrace=True, integrations=[logs]
    )


def start_opentelemetry(client):
    from opentelemetry import trace
    from opentelemetry.instrumentation.flask import FlaskInstrumentor
    from opentelemetry.instrumentation.requests import RequestsInstrumentor
    from opentelemetry.instrumentation.urllib3 import URLLib3Instrumentor
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import ConsoleSpanExporter, SimpleSpanProcessor

    exporter = ConsoleSpanExporter(
        out=open("spans.jsonl", "a"),  # noqa: SIM115
        formatter=lambda span: span.to_json(indent=None) + "\n",
    )
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    trace.set_tracer_provider(provider)
    FlaskInstrumentor().instrument()
    {"requests": RequestsInstrumentor, "urllib3": URLLib3Instrumentor}[client]().instrument()


if __name__ == "__main__":
    from bff.cli import main

    if os.environ["TRACER"] == "sentry":
        start_sentry()
    else:
        start_opentelemetry(os.environ["TRACER"])
    main()
