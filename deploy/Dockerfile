# From the top of the checkout: docker build -f deploy/Dockerfile -t sign-gateway .

FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY bff bff
COPY static static
RUN python -m venv /opt/bff && /opt/bff/bin/pip install --no-cache-dir .

# The shop's own files, if it has them. COPY would fail on a name that is missing.
COPY . /context
RUN mkdir /etc/bff && cd /context \
    && for name in apis.toml prompts; do [ ! -e "$name" ] || cp -R "$name" /etc/bff/; done \
    && chmod -R a+rX /etc/bff && install -m 755 deploy/bff.sh /src/bff.sh

FROM python:3.13-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin bff \
    && install -d -o bff -g bff /var/lib/bff
COPY --from=build /opt/bff /opt/bff
COPY --from=build /etc/bff /etc/bff
COPY --from=build /src/bff.sh /opt/wrapper/bff
ENV PATH=/opt/wrapper:/opt/bff/bin:$PATH
USER 10001

# Without Redis, spend is kept under here. Mount a named volume, or a new container forgets it.
# There is no VOLUME line, because Railway refuses to build a Dockerfile that has one.
WORKDIR /var/lib/bff

# The gateway listens on $PORT, which most platforms set.
ENV PORT=8000
EXPOSE 8000
# Not /readyz: the gateway goes on signing while its store is down, so it must not be replaced.
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
    CMD ["python", "-c", "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.getenv('PORT') or 8000)); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["bff"]
CMD ["serve", "--host", "0.0.0.0"]
