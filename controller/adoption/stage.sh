# shellcheck shell=sh
# Puts the files of the tar archive on stdin in place, and starts meshkeyd. Arguments: their paths
# from /etc, in the order that is safe to stop in.
set -eu
trap '' HUP PIPE
exec 9>/run/lock/meshkey-adopt
flock 9
umask 077
new=/etc/meshkey/.new
rm -rf "$new" && mkdir "$new"
trap 'rm -rf "$new"' EXIT
tar --extract --touch --no-same-owner --directory "$new"
for file; do
	sync "$new/$file"
	mkdir -p "/etc/${file%/*}"
	mv "$new/$file" "/etc/$file"
done
systemd-tmpfiles --create meshkeyd.conf
sync -f /etc/meshkey
case " $* " in *" sysctl.d/"*) /lib/systemd/systemd-sysctl /etc/sysctl.d/60-meshkey.conf ;; esac

units=meshkeyd.service
[ ! -e /etc/meshkey/links.json ] || units="meshkey-links.service $units"
# shellcheck disable=SC2086 # several units
systemctl --quiet enable $units
for unit in $units; do
	if [ $# = 0 ]; then systemctl start "$unit"; else systemctl restart "$unit"; fi
done
