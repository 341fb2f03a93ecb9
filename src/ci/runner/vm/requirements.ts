import { spawnSync } from 'node:child_process';
import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { findProgram } from '../../../lib/fs/files.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MINUTE } from '../../../lib/units.ts';
import { findLacks, type HostLack } from '../host-lacks.ts';
import { findGuestKernel } from './guest-kernel.ts';

export const QEMU_PROGRAM = 'qemu-system-x86_64';

const PROGRAMS = {
  [QEMU_PROGRAM]: 'qemu-system-x86',
  busybox: 'busybox-static',
  bwrap: 'bubblewrap',
  nbdfuse: 'libnbd-bin',
  slirp4netns: 'slirp4netns',
  'mkfs.ext4': 'e2fsprogs',
  ip: 'iproute2',
  unshare: 'util-linux',
  nsenter: 'util-linux',
};
const DEVICES = { '/dev/fuse': 'fuse', '/dev/net/tun': 'tun' };
const INSTALL_KERNEL = 'run `apt install linux-image-cloud-amd64`, or name a kernel with --vm-kernel';

/** Returns the PATH for a virtual machine's helpers. An ordinary user's lacks the directory of mkfs.ext4. */
export function getVmSearchPath(): string {
  return `${process.env.PATH ?? ''}:/usr/sbin:/sbin`;
}

/**
 * Lists what this host and user lack for running virtual machines. `kernel` is the value of `--vm-kernel`. KVM is not
 * required: see `findKvmProblem`. A host that lacks nothing may still fail, so `VmDriver.open` also starts QEMU.
 */
export function findVmLacks(kernel?: string): HostLack[] {
  if (process.platform !== 'linux' || process.arch !== 'x64')
    return [{ problem: 'Linux on x86-64 is required', fix: 'start the runner on such a host' }];
  const lacks = findLacks({ programs: PROGRAMS, devices: DEVICES, searchPath: getVmSearchPath() });
  const busybox = findProgram('busybox', getVmSearchPath());
  if (busybox && isDynamicallyLinked(busybox))
    lacks.push({ problem: `${busybox} is not statically linked`, fix: 'run `apt install busybox-static`' });
  const found = tryOrError(() => findGuestKernel(kernel));
  if (found instanceof Error) lacks.push({ problem: found.message, fix: INSTALL_KERNEL });
  const closed = Object.keys(DEVICES).filter(
    (device) => existsSync(device) && tryOrError(() => accessSync(device, constants.R_OK | constants.W_OK)),
  );
  if (closed.length > 0)
    lacks.push({
      problem: `this user may not open ${closed.join(' or ')}`,
      fix: `run \`chmod 666 ${closed.join(' ')}\`, which is Debian's default`,
    });
  if (findProgram('unshare') && spawnSync('unshare', ['-Urnm', 'true'], { timeout: MINUTE }).status !== 0)
    lacks.push({
      problem: 'this user may not create user namespaces',
      fix: 'allow them, as for rootless containers',
    });
  return lacks;
}

/** A dynamically linked program names its loader in the first page of its file. */
function isDynamicallyLinked(program: string): boolean {
  const start = tryOrError(() => readFileSync(program).toString('latin1', 0, 4096));
  return typeof start === 'string' && /\/ld-(linux|musl)/.test(start);
}
