#!/bin/sh
# Installs or upgrades the server, on Debian 12 or later:  sudo deploy/install-server.sh
# With DESTDIR set, it only lays out the files under that folder.
set -eu
umask 022
checkout=$(cd "$(dirname "$0")/.." && pwd)
root=${DESTDIR:-}

if [ -z "$root" ]; then
    [ "$(id -u)" = 0 ] || { echo "Run this with sudo." >&2; exit 2; }
    python3 -c 'import ensurepip' 2>/dev/null || { apt-get update && apt-get install -y python3-venv; }
    command -v curl >/dev/null && command -v unzip >/dev/null || { apt-get update && apt-get install -y curl unzip; }
    id wattflock >/dev/null 2>&1 ||
        useradd --system --home-dir /var/lib/wattflock --no-create-home --shell /usr/sbin/nologin wattflock
fi
python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { echo "Python 3.11 or later is needed." >&2; exit 2; }
if [ -e "$root/etc/systemd/system/wattflock-agent.service" ]; then
    echo "This machine has an agent, which would share the server's user and its keys. Use another." >&2
    exit 2
fi

# All that can fail for want of a network is done before a running controller is touched.
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
python3 -m venv "$root/opt/wattflock"
pip="$root/opt/wattflock/bin/pip"
"$pip" wheel --quiet --constraint "$checkout/requirements.lock" --wheel-dir "$wheels" "${checkout}[postgres]"

was_running=false
if [ -z "$root" ] && systemctl is-active --quiet wattflock-controller; then
    was_running=true
    systemctl stop wattflock-controller
fi
# Only what has changed, since the fleet is idle meanwhile. Our own code can change under the same version.
"$pip" install --quiet --no-index --no-deps "$wheels"/*.whl
"$pip" install --quiet --no-index --no-deps --force-reinstall "$wheels"/wattflock-*.whl

for unit in controller.service mosquitto.service nats.service backup.service backup.timer; do
    install -D -m 644 "$checkout/deploy/wattflock-$unit" "$root/etc/systemd/system/wattflock-$unit"
done
install -d -m 700 "$root/etc/wattflock" "$root/var/lib/wattflock" "$root/var/backups/wattflock"
[ -z "$root" ] || exit 0

chown -R wattflock: /etc/wattflock /var/lib/wattflock /var/backups/wattflock
ln -sf /opt/wattflock/bin/wattflock /usr/local/bin/wattflock
systemctl daemon-reload
systemctl try-restart wattflock-nats  # its program is among those just installed
if $was_running; then
    systemctl start wattflock-controller
elif [ ! -e /etc/wattflock/controller.toml ]; then
    echo "Now run: sudo -u wattflock wattflock setup --host THIS_SERVERS_NAME --operator YOUR_NAME"
fi
