#!/bin/sh
# Installs or upgrades the agent alone, on Raspberry Pi OS 12 or later:  sudo deploy/install-agent.sh
# With DESTDIR set, it only lays out the files under that folder.
set -eu
umask 022
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}

if [ -z "$root" ]; then
    [ "$(id -u)" = 0 ] || { echo "Run this with sudo." >&2; exit 2; }
    python3 -c 'import ensurepip' 2>/dev/null || { apt-get update && apt-get install -y python3-venv; }
    command -v openssl >/dev/null || { apt-get update && apt-get install -y openssl; }
    id wattflock >/dev/null 2>&1 || useradd --system --no-create-home --shell /usr/sbin/nologin wattflock
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { echo "Python 3.11 or later is needed." >&2; exit 2; }
if [ -e "$root/etc/systemd/system/wattflock-controller.service" ]; then
    echo "This machine is a server, and an agent would share its user and its keys. Use another." >&2
    exit 2
fi

# All that can fail for want of a network is done before a running agent is touched.
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
python3 -m venv "$root/opt/wattflock"
pip="$root/opt/wattflock/bin/pip"
"$pip" wheel --quiet --constraint "$checkout/requirements.lock" --wheel-dir "$wheels" "$checkout/agent"

was_running=false
if [ -z "$root" ] && systemctl is-active --quiet wattflock-agent; then
    was_running=true
    systemctl stop wattflock-agent
fi
"$pip" install --quiet --no-index --no-deps --force-reinstall "$wheels"/*.whl
chmod -R a+rX "$root/opt/wattflock"  # an earlier install may have had a stricter umask

install -D -m 644 "$checkout/deploy/wattflock-agent.service" "$root/etc/systemd/system/wattflock-agent.service"
config="$root/etc/wattflock/agent.toml"
[ -e "$config" ] || install -D -m 640 "$checkout/deploy/agent.example.toml" "$config"
install -d -m 700 "$root/var/lib/wattflock"
[ -z "$root" ] || exit 0

chown -R wattflock: /var/lib/wattflock  # under sudo, wattflock works for this folder's owner
chgrp wattflock "$config"
ln -sf /opt/wattflock/bin/wattflock /usr/local/bin/wattflock
systemctl daemon-reload
if $was_running; then
    systemctl start wattflock-agent
else
    echo "Now start the agent, and get a link on which a phone can set it up:"
    echo "    sudo systemctl enable --now wattflock-agent && sudo wattflock pair"
fi
