import { runProgram } from '../../../execution/worker/programs.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { findProgram } from '../../../lib/fs/files.ts';
import { findLacks, type HostLack } from '../host-lacks.ts';

const PROGRAMS = {
  runc: 'runc',
  nbdfuse: 'libnbd-bin',
  fusermount3: 'fuse3',
  slirp4netns: 'slirp4netns',
  'mkfs.ext4': 'e2fsprogs',
  ip: 'iproute2',
  unshare: 'util-linux',
  nsenter: 'util-linux',
  setpriv: 'util-linux',
};
const DEVICES = { '/dev/fuse': 'fuse', '/dev/loop-control': 'loop', '/dev/net/tun': 'tun' };
const INSTALL_CRIU = "install CRIU 4.2 or later (on Debian 12, with Kiln's scripts/install-criu)";

/**
 * Lists what this host lacks for taking snapshots of containers. A host that lacks nothing may still fail, so
 * `ContainerDriver.open` also tries a checkpoint and a restore.
 */
export async function findContainerLacks(ownerDir: string): Promise<HostLack[]> {
  if (process.platform !== 'linux') return [{ problem: 'Linux is required', fix: 'start the runner on Linux' }];
  const isRoot = process.getuid?.() === 0;
  return [
    ...(isRoot ? [] : [{ problem: 'root is required', fix: 'start the runner as root' }]),
    ...findLacks({ programs: PROGRAMS, devices: DEVICES }),
    ...(await findCriuLacks(ownerDir, isRoot)),
  ];
}

async function findCriuLacks(ownerDir: string, isRoot: boolean): Promise<HostLack[]> {
  if (!findProgram('criu')) return [{ problem: 'this host lacks criu', fix: INSTALL_CRIU }];
  try {
    // Only root may run the check.
    if (isRoot) await runProgram(['criu', 'check'], { ownerDir });
    return [];
  } catch (error) {
    const fix = `${INSTALL_CRIU}; in a container, make it privileged`;
    return [{ problem: errorMessage(error).replace(/\s*\n\s*/g, ' '), fix }];
  }
}
