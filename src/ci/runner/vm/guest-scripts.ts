import { MiB } from '../../../lib/units.ts';
import type { RunSettings } from '../../run-settings.ts';
import { CPU_PERIOD_MICROS, MACHINE_HOME, MACHINE_MIRROR_DIR, MAX_RUN_PROCESSES } from '../machines/layout.ts';
import { DNS_ADDRESS, GUEST_ADDRESS, GUEST_MTU, RUNNER_ADDRESS, RUNNER_PORTS } from './addresses.ts';

/*
 * The BusyBox scripts that are Kiln's whole agent in a guest. They stay in the initramfs, where a run neither sees nor
 * changes them. The run's root is mounted on top of the initramfs, and the scripts reach it as `/..`.
 */

/** The control group of a run's processes. */
const RUN_GROUP = '/sys/fs/cgroup/run';
/** Less page cache, or less free memory, than this costs more time to clear than to save. */
const MIN_DROPPED_BYTES = 64 * MiB;
const MIN_ZEROED_BYTES = 16 * MiB;

export function quoteForShell(word: string): string {
  return `'${word.replaceAll("'", `'\\''`)}'`;
}

/** Returns process 1. It loads the modules, and then runs a shell on the serial port that `GuestShell` talks to. */
export function createInitScript(modules: readonly string[]): string {
  return `#!/bin/busybox sh
set -e
export PATH=/bin
/bin/busybox mount -t proc proc /proc
/bin/busybox --install -s /bin
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
echo -1000 >/proc/self/oom_score_adj
for module in ${modules.join(' ')}; do insmod /modules/$module.ko; done
rm -r /modules
until [ -e "$(echo /dev/vport*p1)" ]; do usleep 5000; done
exec 3<>"$(echo /dev/vport*p1)"
while :; do sh -f <&3 >&3 3>&- || :; usleep 100000; done
`;
}

/**
 * Runs a command in the run's root and control group. The arguments are an id, `yes` if there is input, and then those
 * of `env`. Each stream is a TCP connection to the runner, which starts with a line that has the id and its name. The
 * command itself gets pipes, since a socket cannot be opened as /dev/stdout. A daemon may keep those pipes open, so each
 * output ends with a NUL, the id and the exit code.
 */
export const RUN_COMMAND_SCRIPT = `#!/bin/sh
id=$1 has_input=$2
shift 2
connect() { exec nc ${RUNNER_ADDRESS} ${RUNNER_PORTS.streams} -e sh -c "printf '%s %-6s\\n' $id $1; exec cat $2"; }
enter='echo $$ >/kiln/$0.pid; echo 0 >${RUN_GROUP}/cgroup.procs; echo 0 >/proc/self/oom_score_adj; exec env -i "$@"'
run() {
  exec 6>&2 2>/dev/null
  if [ $has_input = yes ]; then connect stdin '>&4' 4>&1 5>&- 6>&- | setsid sh -c "$enter" $id "$@" 2>&6 5>&- 6>&-
  else (exec setsid sh -c "$enter" $id "$@" 2>&6 5>&- 6>&-); fi
  code=$?
  printf '\\0%s%03d' $id $code
  printf '\\0%s%03d' $id $code >&6
  rm /kiln/$id.pid
}
{ run "$@" 2>&1 >&5 | connect stderr '<&4' 4<&0 5>&-; } 5>&1 | connect stdout '<&4' 4<&0
`;

/** Stands in for sudo in a system that has none. */
export const SUDO_SCRIPT = `#!/bin/bash
user=root
while [[ $1 = -* ]]; do
  case $1 in
    --) shift; break ;;
    -u | --user) user=$2; shift ;;
    --user=*) user=\${1#*=} ;;
    -v | --validate) exit 0 ;;
    --preserve-env* | --non-interactive | --set-home) ;;
    *) [[ $1 =~ ^-[EHnk]+$ ]] || { echo "sudo: Kiln's stand-in for sudo lacks $1; use an image that has sudo" >&2; exit 1; } ;;
  esac
  shift
done
[ "$user" != root ] || exec env -- "$@"
exec setpriv --reuid="$user" --regid="$(id -g "$user")" --init-groups env -- "$@"
`;

/**
 * Sets up a new guest's network, and mounts the run's root: an overlay of the disk on the image or the host's system.
 * The runner serves that system, the git mirror and the kernel's modules over NFS, whose client, unlike those of
 * virtiofs and 9p, can go on with another server after a resume.
 */
export function createBootScript(release: string, hostMounts: readonly string[]): string {
  const { nfs: port } = RUNNER_PORTS;
  const nfs = `ro,vers=3,proto=tcp,addr=${RUNNER_ADDRESS},port=${port},mountproto=tcp,mountport=${port}`;
  const modules = `/lib/modules/${release}`;
  // The disk's /tmp and home would hide the host's directories below them.
  const covered = hostMounts.filter((path) => ['/tmp/', `${MACHINE_HOME}/`].some((top) => path.startsWith(top)));
  return `
hostname kiln
ip link set lo up
ip link set eth0 mtu ${GUEST_MTU} up
ip address add ${GUEST_ADDRESS} peer ${RUNNER_ADDRESS} dev eth0
echo 0 >/proc/sys/vm/compaction_proactiveness || :
mount -t cgroup2 cgroup2 /sys/fs/cgroup
echo +cpu +memory +pids >/sys/fs/cgroup/cgroup.subtree_control
mkdir -p ${RUN_GROUP} /system /disk /new /zeros ${modules} /dev/pts /dev/shm
share() { mount -t nfs -o ${nfs},nolock,nordirplus,nosharecache,$3 ${RUNNER_ADDRESS}:/$1 $2; }
share system /system nocto,actimeo=600
share modules ${modules} nocto,actimeo=600
mount -t ext4 -o noatime,noinit_itable /dev/vda /disk
mkdir -m 755 /disk/upper /disk/work /disk/workspace
mkdir -m 1777 /disk/tmp
mount -t overlay -o lowerdir=/system,upperdir=/disk/upper,workdir=/disk/work,index=off overlay /new
mount -t devpts -o ptmxmode=0666,mode=0620 devpts /dev/pts
mount -t tmpfs -o mode=1777 tmpfs /dev/shm
mount -t tmpfs -o size=100% tmpfs /zeros
ln -s /proc/self/fd /dev/fd
ln -s fd/0 /dev/stdin
ln -s fd/1 /dev/stdout
ln -s fd/2 /dev/stderr
ln -s /bin/busybox /sbin/modprobe

cd /new
mkdir -p proc sys dev tmp etc run root var/tmp usr/bin .${MACHINE_HOME} .${MACHINE_MIRROR_DIR}
chmod 1777 var/tmp
for path in /proc /sys /dev; do mount --rbind $path .$path; done
mount --bind /disk/tmp tmp
mount --bind /disk/workspace .${MACHINE_HOME}
share mirror .${MACHINE_MIRROR_DIR} actimeo=0,lookupcache=none
if mkdir -p .${modules}; then mount --bind ${modules} .${modules}; fi
for path in ${covered.map(quoteForShell).join(' ')}; do
  mkdir -p ".\${path%/*}"
  if [ -d "/system$path" ]; then mkdir -p ".$path"; else touch ".$path"; fi
  mount --bind "/system$path" ".$path"
done
rm -f etc/hosts etc/resolv.conf
printf '127.0.0.1 localhost kiln\\n::1 localhost\\n' >etc/hosts
echo nameserver ${DNS_ADDRESS} >etc/resolv.conf
# The host's own sudoers and shadow are hidden, and sudo needs both.
if [ ! -e usr/bin/sudo ] && [ ! -L usr/bin/sudo ]; then cp /kiln/sudo usr/bin
elif [ ! -e etc/sudoers ]; then
  umask 337
  echo 'root ALL=(ALL:ALL) NOPASSWD: ALL' >etc/sudoers
  [ -e etc/shadow ] || sed 's/:.*/:*:::::::/' etc/passwd >etc/shadow
fi
mount --move . /`;
}

/**
 * Applies the settings that may differ between the runs that share a snapshot. `hostPort` is the Kiln server's port on
 * the host's loopback, which is forwarded from the same port on the guest's. A resumed forwarder on the right port is
 * kept, because a new one could try to listen there before the old one has ended.
 */
export function createSettingsScript(
  { cpus, memoryBytes, hasNetwork }: Pick<RunSettings, 'cpus' | 'memoryBytes' | 'hasNetwork'>,
  hostPort: number | undefined,
): string {
  const forward = `nc -ll -p ${hostPort} -e nc ${RUNNER_ADDRESS} ${RUNNER_PORTS.relay}`;
  return `
echo ${Math.round(cpus * CPU_PERIOD_MICROS)} ${CPU_PERIOD_MICROS} >${RUN_GROUP}/cpu.max
echo ${memoryBytes} >${RUN_GROUP}/memory.max
echo ${MAX_RUN_PROCESSES} >${RUN_GROUP}/pids.max
ip route ${hasNetwork ? 'add' : 'del'} default via ${RUNNER_ADDRESS} || :
if read pid port </kiln/forwarder && kill -0 $pid; then
  [ $port != ${hostPort ?? 0} ] || exit 0
  kill $pid
fi
${hostPort ? `${forward} >/dev/null 2>&1 & echo $! ${hostPort} >/kiln/forwarder` : 'rm -f /kiln/forwarder'}`;
}

/** Sets the clock and reseeds the kernel's random numbers. */
export function createWakeScript(input: Uint8Array): string {
  const escaped = [...input].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join('');
  return `printf '${escaped}' | /kiln/wake 3</dev/urandom`;
}

/** A run's processes are frozen whenever the guest's clock may be wrong, or its random numbers those of a clone. */
export const FREEZE_SCRIPT = `echo 1 >${RUN_GROUP}/cgroup.freeze`;
export const THAW_SCRIPT = `echo 0 >${RUN_GROUP}/cgroup.freeze`;

/**
 * Takes out of a snapshot what it does not need: the blocks of deleted files, and a large page cache, which only repeats
 * the disk and the host's files. Prints the KiB of free memory.
 */
export const TRIM_SCRIPT = `
sync
fstrim /disk || :
measure() { while read name size unit; do [ $name != $1: ] || echo $size; done </proc/meminfo; }
[ $(($(measure Cached) - $(measure Mapped) - $(measure Shmem))) -lt ${MIN_DROPPED_BYTES / 1024} ] ||
  echo 1 >/proc/sys/vm/drop_caches
measure MemFree`;

/**
 * Zeroes free memory, or returns undefined if there is too little to be worth it. Linux hands out the pages that were
 * freed last, and `init_on_alloc` zeroes them. The balloon device also gives free memory back, but only in whole blocks
 * of 2 MiB, and over some seconds.
 */
export function createZeroingScript(bytes: number): string | undefined {
  return bytes >= MIN_ZEROED_BYTES
    ? `fallocate -l ${Math.floor(bytes)} /zeros/file || :; rm -f /zeros/file`
    : undefined;
}
