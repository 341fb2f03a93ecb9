import { spawnSync } from 'node:child_process';
import { accessSync, constants, readFileSync } from 'node:fs';
import { findProgram } from '../../../lib/fs/files.ts';
import { tryOrError } from '../../../lib/results.ts';
import { MINUTE } from '../../../lib/units.ts';
import { findGuestKernel } from './guest-kernel.ts';

export const QEMU_PROGRAM = 'qemu-system-x86_64';

/** Something that a host lacks, with the Debian package that provides it, if one does. */
export interface VmLack {
  readonly problem: string;
  readonly debianPackage?: string;
}

const PACKAGES_BY_PROGRAM = {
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
/** Debian lets every user open both. */
const REQUIRED_DEVICES = ['/dev/fuse', '/dev/net/tun'];

/** Returns the PATH for a virtual machine's helpers. An ordinary user's lacks the directories of mkfs.ext4. */
export function getVmSearchPath(): string {
  return `${process.env.PATH ?? ''}:/usr/sbin:/sbin`;
}

/**
 * Lists what this host and user lack for running virtual machines. `kernel` is the value of `--vm-kernel`. KVM is not
 * required: see `findKvmProblem`. A host that lacks nothing may still fail, so `VmDriver.open` also starts QEMU.
 */
export function findVmLacks(kernel?: string): VmLack[] {
  if (process.platform !== 'linux' || process.arch !== 'x64') return [{ problem: 'Linux on x86-64 is required' }];
  const lacks: VmLack[] = Object.entries(PACKAGES_BY_PROGRAM)
    .filter(([program]) => !findProgram(program, getVmSearchPath()))
    .map(([program, debianPackage]) => ({ problem: `${program} is not installed`, debianPackage }));
  const busybox = findProgram('busybox', getVmSearchPath());
  if (busybox && isDynamicallyLinked(busybox))
    lacks.push({ problem: `${busybox} is not statically linked`, debianPackage: PACKAGES_BY_PROGRAM.busybox });
  const found = tryOrError(() => findGuestKernel(kernel));
  if (found instanceof Error)
    lacks.push({ problem: found.message, debianPackage: kernel ? undefined : 'linux-image-cloud-amd64' });
  for (const device of REQUIRED_DEVICES)
    if (tryOrError(() => accessSync(device, constants.R_OK | constants.W_OK)))
      lacks.push({ problem: `this user cannot open ${device}` });
  const namespaces = findProgram('unshare') && spawnSync('unshare', ['-Urnm', 'true'], { timeout: MINUTE });
  if (namespaces && namespaces.status !== 0) lacks.push({ problem: 'this user may not create user namespaces' });
  return lacks;
}

/** A dynamically linked program names its loader in the first page of its file. */
function isDynamicallyLinked(program: string): boolean {
  return /\/ld-(linux|musl)/.test(readFileSync(program).toString('latin1', 0, 4096));
}
