# shellcheck shell=sh
# Installs the package on stdin, and prints a request to enrol. Arguments: the router's name, the
# package's size, which is 0 for none, and the Debian packages that are missing.
set -eu
name=$1 size=$2
shift 2
# An interrupted adopt must not interrupt dpkg, and the next one waits for it.
trap '' HUP PIPE
exec 9>/run/lock/meshkey-adopt
flock 9
log=$(mktemp) package=$(mktemp /var/tmp/meshkeyd.XXXXXX)
trap 'rm -f "$log" "$package"' EXIT
logged() {
	"$@" </dev/null >"$log" 2>&1 9>&- || { tail -n 3 "$log" >&2 && exit 1; }
}

cat >"$package"
[ "$(wc -c <"$package")" = "$size" ] || { echo "the package arrived cut short" >&2 && exit 1; }
export DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1
if [ $# != 0 ]; then
	# Debian would start its own mosquitto, on the port of meshkey's.
	case " $* " in *" mosquitto "*) logged systemctl mask mosquitto.service ;; esac
	logged apt-get update
	logged apt-get install --yes --no-remove --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
fi
[ "$size" = 0 ] || logged dpkg --install "$package"
meshkeyd request -- "$name"
