#!/bin/sh
# The image's `bff` command. It comes first on PATH, so `docker exec` runs it too.
set -eu

# The working directory is where a volume is mounted, so the image keeps apis.toml elsewhere.
if [ -n "${BFF_APIS:-}" ] && [ ! -e "$BFF_APIS" ] && [ -f "/etc/bff/$BFF_APIS" ]; then
  export BFF_APIS="/etc/bff/$BFF_APIS"
fi

# A --port among the arguments comes later, so it wins. A socket has no port.
case "$* " in
  "serve"*" --socket"*) ;;
  "serve "*) shift && set -- serve --port "${PORT:-8000}" "$@" ;;
esac

exec /opt/bff/bin/bff "$@"
