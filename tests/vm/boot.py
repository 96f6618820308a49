"""Run a command as root in a throwaway VM with simulated 802.11 cards and no network.

The guest sees this machine's files at their usual paths, under an overlay that takes its writes.
Only the folder in $VM_RESULTS is written through. The command's exit code becomes ours.

Debian packages: qemu-system-x86 busybox-static cpio kmod iproute2 iw
The tests also use: mosquitto wpasupplicant nftables tcpdump iputils-ping
"""

import argparse
import compileall
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "meshkey-vm"
PATH = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"
BOOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")
# Emulation pays dearly for page table isolation, and translates a program anew at each new address.
KERNEL_OPTIONS = "console=ttyS0 loglevel=2 panic=-1 mitigations=off norandmaps"
CPU = "Nehalem"  # the oldest that NumPy's wheels run on

INIT = """#!/bin/busybox sh
set -e
/bin/busybox --install -s /bin
for module in /modules/*; do insmod $module; done
mkdir /host /scratch /guest
mount -t 9p -o trans=virtio,ro,msize=512000,cache=loose host /host
mount -t tmpfs scratch /scratch
mkdir /scratch/upper /scratch/work
mount -t overlay -o lowerdir=/host,upperdir=/scratch/upper,workdir=/scratch/work root /guest
mount -t proc proc /guest/proc
mount -t sysfs sys /guest/sys
mount -t devtmpfs dev /guest/dev
mount -t tmpfs run /guest/run
mkdir -p /guest/dev/shm /guest/run/results /guest/run/control /guest/usr/lib/modules
mount -t tmpfs shm /guest/dev/shm
mount -t 9p -o trans=virtio,msize=512000 results /guest/run/results
mount -t 9p -o trans=virtio control /guest/run/control
mount -t 9p -o trans=virtio,ro,msize=512000,cache=loose modules /guest/usr/lib/modules
exec switch_root /guest /bin/sh /run/control/job
"""

JOB = """export PATH={path} HOME=/root LANG=C.UTF-8 VM_RESULTS=/run/results
export PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 PYTEST_ADDOPTS='-p pytest_timeout --color=no'
ln -s /proc/self/fd /dev/fd
ip link set lo up && modprobe mac80211_hwsim radios={radios} && cd {folder} && {command}
echo $? >/run/control/status
sync
echo o >/proc/sysrq-trigger
while :; do :; done
"""


def output(*command, **options):
    return subprocess.check_output(command, text=True, env=os.environ | {"PATH": PATH}, **options)


def fetch_kernel():
    """Unpack Debian's kernel into the cache, once, and return its folder."""
    kernel = CACHE / "kernel"
    if not kernel.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        package = (
            output("apt-cache", "depends", "linux-image-amd64").split("Depends:")[1].split()[0]
        )
        with tempfile.TemporaryDirectory(dir=CACHE) as folder:
            unpacked = Path(folder, "unpacked")
            output("apt-get", "download", package, cwd=folder)
            output("dpkg-deb", "-x", next(Path(folder).glob("*.deb")), unpacked)
            output("depmod", "-b", unpacked, package.removeprefix("linux-image-"))
            if not kernel.exists():  # Another run may have been quicker.
                unpacked.rename(kernel)
    return kernel


def build_initrd(kernel, version, work):
    root = work / "root"
    (root / "bin").mkdir(parents=True)
    (root / "modules").mkdir()
    shutil.copy("/bin/busybox", root / "bin")
    steps = output("modprobe", "-d", kernel, "-S", version, "--show-depends", "-a", *BOOT_MODULES)
    files = [line.split()[1] for line in steps.splitlines() if line.startswith("insmod")]
    for position, file in enumerate(dict.fromkeys(files)):
        shutil.copy(file, root / "modules" / f"{position:02}.ko")
    (root / "init").write_text(INIT)
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
    output("cpio", "--quiet", "-o", "-H", "newc", "-O", work / "initrd", input=names, cwd=root)
    return work / "initrd"


def share(tag, path, *options):
    escaped = str(path).replace(",", ",,")
    fixed = ["local", f"path={escaped}", f"mount_tag={tag}", "security_model=none"]
    return ["-virtfs", ",".join([*fixed, "multidevs=remap", *options])]


def boot(arguments, work):
    kernel = fetch_kernel()
    version = next((kernel / "lib/modules").iterdir()).name
    control = work / "control"
    control.mkdir()
    results = arguments.results or work / "results"
    results.mkdir(parents=True, exist_ok=True)
    (control / "job").write_text(
        JOB.format(
            path=shlex.quote(PATH),
            radios=arguments.radios,
            folder=shlex.quote(str(Path.cwd())),
            command=shlex.join(arguments.command),
        )
    )
    qemu = [
        *("qemu-system-x86_64", "-accel", "tcg", "-cpu", CPU + ",+aes" * arguments.aes),
        *("-smp", str(arguments.cpus), "-m", "2048"),
        *("-display", "none", "-serial", "stdio", "-no-reboot", "-nic", "none"),
        *("-kernel", kernel / f"boot/vmlinuz-{version}"),
        *("-initrd", build_initrd(kernel, version, work)),
        *("-append", KERNEL_OPTIONS),
        *(("-icount", "shift=0,sleep=off") if arguments.own_clock else ()),
        *(("-icount", "shift=0,sleep=on") if arguments.counted_clock else ()),
        *share("host", "/", "readonly=on"),
        *share("modules", kernel / "lib/modules", "readonly=on"),
        *share("results", results.resolve()),
        *share("control", control),
    ]
    try:
        subprocess.run(qemu, stdin=subprocess.DEVNULL, timeout=arguments.timeout, check=True)
    except subprocess.TimeoutExpired:
        sys.exit(f"The VM was still running after {arguments.timeout} s.")
    if not (control / "status").exists():
        sys.exit("The VM stopped before the command finished.")
    return int((control / "status").read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--radios", type=int, default=3)
    parser.add_argument("--cpus", type=int, default=1)
    parser.add_argument(
        "--own-clock",
        action="store_true",
        help="let each instruction take 1 ns of guest time, however busy the host, and skip idling",
    )
    parser.add_argument(
        "--counted-clock",
        action="store_true",
        help="the same, but idle in real time, or each wait for a file would skip far ahead",
    )
    parser.add_argument("--aes", action="store_true", help="give the CPU AES instructions")
    parser.add_argument("--timeout", type=int, default=900, metavar="SECONDS")
    parser.add_argument("--results", type=Path, help="keep what is written to $VM_RESULTS here")
    parser.add_argument("command", nargs="+")
    arguments = parser.parse_args()
    # Compiling under emulation is slow, and the guest would forget the result.
    for package in ("agent", "controller", "crypto", "host", "protocol", "tests"):
        compileall.compile_dir(Path(__file__).resolve().parents[2] / package, quiet=2)
    with tempfile.TemporaryDirectory(prefix="meshkey-vm-") as work:
        return boot(arguments, Path(work))


if __name__ == "__main__":
    sys.exit(main())
