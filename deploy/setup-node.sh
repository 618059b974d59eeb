#!/bin/sh
# Sets up and starts one of a cluster's three machines, after install-server.sh. See docs/guides/cluster.md.
#   sudo deploy/setup-node.sh THIS_HOST OTHER_HOST THIRD_HOST [more flags for wattflock setup]
# With DESTDIR set, it works on the files under that folder.
set -eu
[ $# -ge 3 ] || { sed -n '3s/^# */Usage: /p' "$0" >&2; exit 2; }
this=$1 other=$2 third=$3 root=${DESTDIR:-}
shift 3

# Asked for, because it holds a password, and sudo logs its command line.
if [ -t 0 ]; then
    trap 'stty echo' EXIT
    stty -echo
    printf 'The database, as postgresql://USER:PASSWORD@HOST/NAME: ' >&2
fi
IFS= read -r WATTFLOCK_DATABASE_URL
export WATTFLOCK_DATABASE_URL
[ ! -t 0 ] || { stty echo; echo >&2; }

as_wattflock=$([ -n "$root" ] || echo runuser -u wattflock --)
$as_wattflock "$root/opt/wattflock/bin/wattflock" setup --host "$this" --peer "$other" --peer "$third" \
    --config "$root/etc/wattflock/controller.toml" --data-dir "$root/var/lib/wattflock" "$@"
unset WATTFLOCK_DATABASE_URL
systemctl enable --now wattflock-nats wattflock-controller wattflock-backup.timer
