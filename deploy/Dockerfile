# From the top of the checkout: docker build -f deploy/Dockerfile -t sign-gateway .

FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY bff bff
COPY static static
RUN python -m venv /opt/bff && /opt/bff/bin/pip install --no-cache-dir .

FROM python:3.13-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin bff \
    && install -d -o bff -g bff /var/lib/bff
COPY --from=build /opt/bff /opt/bff
ENV PATH=/opt/bff/bin:$PATH
USER 10001

# Without Redis, spend is kept under here. Mount a named volume, or a new container forgets it.
WORKDIR /var/lib/bff
VOLUME /var/lib/bff

EXPOSE 8000
# Not /readyz: the gateway goes on signing while its store is down, so it must not be replaced.
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["bff"]
CMD ["serve", "--host", "0.0.0.0", "--port", "8000"]
