# shellcheck shell=sh
# Describes this router, and changes nothing. It needs no Python, so that any router can say why it
# cannot take part. Arguments: a word that begins each heading, SSH_CONNECTION, Debian packages.
mark=$1 connection=$2
shift 2
exec 2>/dev/null
show() {
	printf '\n%s %s\n' "$mark" "$1"
	shift
	"$@"
}

show hostname uname -n
show machine uname -m
show kernel uname -r
show connection echo "$connection"
show arch dpkg --print-architecture
show systemd ls -d /run/systemd/system
[ -d /run/systemd/system ] || exit 0

show libc getconf GNU_LIBC_VERSION
# shellcheck disable=SC2016 # dpkg-query's own variables
show packages dpkg-query --show --showformat '${db:Status-Status} ${Package} ${Version}\n' meshkeyd "$@"
show space df -Pk /usr/lib /var/lib
show macsec sh -c '{ modprobe -n macsec || genl ctrl get name macsec; } >/dev/null && echo yes'
show aes grep -m 1 -ow aes /proc/cpuinfo
show listening ss -Hltn
show mosquitto systemctl is-enabled mosquitto
show interfaces ip -d -j address
show route ip -j route get "${connection%%[% ]*}"
show firewall sh -c 'nft --terse list ruleset; iptables-legacy-save'
show managed nmcli -t -f DEVICE,STATE device
show sockets ls /run/wpa_supplicant
for file in root.crt router.crt meshkeyd.toml links.json; do
	show "$file" cat "/etc/meshkey/$file"
done
show kept cat /var/lib/meshkey-links/kept.json

scratch=$(mktemp -d /var/tmp/meshkey-look.XXXXXX)
trap 'rm -rf "$scratch"' EXIT
has() { command -v "$1" >/dev/null; }
reaches_a_mirror() {
	for source in $(apt-get update --print-uris | sed -n "s/^'\([^']*\)InRelease'.*/\1/p"); do
		for index in InRelease Release; do
			timeout 30 /usr/lib/apt/apt-helper download-file "$source$index" "$scratch/index" && return
		done
	done >/dev/null
	return 1
}
# With lists and a cache of its own, so that the system's stay as they are.
scratch_apt() {
	program=$1
	shift
	(cd "$scratch" && "$program" -o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch" "$@")
}
# shellcheck disable=SC2016
present=$(dpkg-query --show --showformat '${db:Status-Status}\n' "$@" | grep -cx installed)
if [ "$present" != $# ] && reaches_a_mirror; then
	show fetches echo yes
	if ! has iw || ! has python3; then
		mkdir -p "$scratch/lists/partial"
		scratch_apt apt-get update >/dev/null
		show candidate scratch_apt apt-cache policy python3
	fi
	# Without iw its cards cannot be seen, so a copy is borrowed.
	if ! has iw; then
		scratch_apt apt-get download iw libnl-3-200 libnl-genl-3-200 >/dev/null
		for package in "$scratch"/*.deb; do dpkg-deb --extract "$package" "$scratch/iw"; done
		libraries=$(find "$scratch/iw" -name 'libnl-*' -type f -printf '%h:')
		iw() { LD_LIBRARY_PATH=${libraries%:} "$(find "$scratch/iw" -path '*bin/iw')" "$@"; }
	fi
fi

show regulatory iw reg get
for link in /sys/class/net/*/phy80211; do
	[ -e "$link" ] || continue
	name=${link%/*} && name=${name##*/} && phy=$(cat "$link/name")
	show "phy $name" echo "$phy"
	show "card $phy" iw phy "$phy" info
	info=$(iw dev "$name" info)
	show "info $name" echo "$info"
	case $info in *"type mesh point"*channel*) ;; *) continue ;; esac
	show "stations $name" iw dev "$name" station dump
	show "parameters $name" iw dev "$name" mesh_param dump
	# Linux does not tell a mesh's id, but its peers do. The radio stays on its channel for this.
	frequency=$(echo "$info" | sed -n 's/^.channel [0-9]* (\([0-9]*\).*/\1/p')
	for _ in 1 2 3; do
		scan=$(iw dev "$name" scan freq "$frequency" ies 72:00 | grep -e '^BSS ' -e 'MESH ID: ')
		case $scan in *"MESH ID"*) break ;; esac
		sleep 1
	done
	show "scan $name" printf '%s\n' "$scan"
done
for mesh in $(ip -o link show type batadv | cut -d : -f 2); do
	show "batman $mesh" batctl meshif "$mesh" orig_interval
done

for process in /proc/[0-9]*; do
	read -r name <"$process/comm" || continue
	case $name in wpa_supplicant | babeld) ;; *) continue ;; esac
	[ "$(readlink "$process/ns/net")" = "$(readlink /proc/self/ns/net)" ] || continue
	case $(readlink "$process/exe") in */"$name" | */"$name (deleted)") ;; *) continue ;; esac
	case $(cat "$process/cgroup") in
	*/meshkey*) continue ;;
	*:/system.slice/*"$name"*) ;;
	*) grep -q '^Uid:.0.0.0.0' "$process/status" || continue ;;
	esac
	pid=${process##*/}
	show "$name $pid" cat "$process/cmdline"
	show "folder $pid" readlink "$process/cwd"
	{ tr '\0' '\n' <"$process/cmdline" && echo -c/etc/babeld.conf; } | while IFS= read -r word; do
		case $previous in -c | -[!-]*c) file=$word ;; *) file= ;; esac
		case $word in -c?*) file=${word#-c} ;; esac
		[ -z "$file" ] || (cd "$process/cwd" && [ -f "$file" ] && show "file $pid $file" head -c 200000 "$file")
		previous=$word
	done
done
exit 0
