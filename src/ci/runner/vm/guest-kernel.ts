import { execFileSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, readSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { decompress } from '../../../lib/compression/zstd.ts';
import { errorMessage } from '../../../lib/errors.ts';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { KiB, MINUTE, MiB } from '../../../lib/units.ts';

/** A Linux kernel on the host, for guests to boot. */
export interface GuestKernel {
  readonly path: string;
  /** The kernel's release, as `uname -r` prints it. */
  readonly release: string;
  readonly modulesDir: string;
}

/** The drivers and file systems that a guest needs before it can reach any file of the host. */
const REQUIRED_MODULES = [
  'virtio_mmio',
  'virtio_console',
  'virtio_blk',
  'virtio_net',
  'virtio_balloon',
  'ext4',
  'overlay',
  'nfsv3',
];
const MODULE_SUFFIX = /\.ko(\.xz|\.zst)?$/;
const MAX_MODULE_SIZE = 64 * MiB;
/** These places in a kernel's setup header are from the x86 boot protocol. */
const HEADER = { start: 0x200, magic: 0x202, versionPointer: 0x20e };

/** Finds the kernel at `path`, or else the newest in /boot, and its modules. Throws with the reason if it cannot. */
export function findGuestKernel(path = findInstalledKernel()): GuestKernel {
  if (!path) throw new Error('there is no kernel for guests in /boot');
  const release = readRelease(path);
  // A package that was unpacked rather than installed has its modules beside its own /boot.
  const roots = [dirname(dirname(realpathSync(path))), '/'];
  const candidates = roots.flatMap((root) => ['lib', 'usr/lib'].map((lib) => join(root, lib, 'modules', release)));
  const modulesDir = candidates.find(existsSync);
  if (!modulesDir) throw new Error(`the modules of the kernel ${path} are not in ${candidates[0]}`);
  return { path, release, modulesDir };
}

/** Debian's cloud kernel comes first, since it boots fastest. */
function findInstalledKernel(): string | undefined {
  const names = (existsSync('/boot') ? readdirSync('/boot') : [])
    .filter((name) => name.startsWith('vmlinuz-'))
    .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }));
  const name = names.find((candidate) => candidate.includes('-cloud-')) ?? names[0];
  return name && join('/boot', name);
}

function readRelease(path: string): string {
  const start = Buffer.alloc(128 * KiB);
  try {
    using file = openDescriptor(path, 'r');
    readSync(file.fd, start);
  } catch (error) {
    throw new Error(`cannot read the kernel ${path}: ${errorMessage(error)}`);
  }
  const versionAt = HEADER.start + start.readUInt16LE(HEADER.versionPointer);
  const [release] = /^[\w.+~-]+/.exec(start.toString('latin1', versionAt, versionAt + 128)) ?? [];
  if (release && start.toString('latin1', HEADER.magic, HEADER.magic + 4) === 'HdrS') return release;
  throw new Error(`${path} is not an x86 Linux kernel, such as /boot/vmlinuz-VERSION`);
}

/**
 * Returns the modules that a guest loads at boot, by name, each after those that it depends on. The dependencies come
 * from the modules themselves, because an unpacked package has no modules.dep.
 */
export function readBootModules({ path, modulesDir }: GuestKernel, busybox: string): Map<string, Uint8Array> {
  const toName = (file: string): string => basename(file).replace(MODULE_SUFFIX, '').replaceAll('-', '_');
  const builtIn = new Set(readFileSync(join(modulesDir, 'modules.builtin'), 'utf8').split('\n').map(toName));
  const files = readdirSync(join(modulesDir, 'kernel'), { recursive: true, encoding: 'utf8' });
  const paths = new Map(files.filter((file) => MODULE_SUFFIX.test(file)).map((file) => [toName(file), file]));
  const modules = new Map<string, Uint8Array>();
  const add = (name: string): void => {
    if (modules.has(name) || builtIn.has(name)) return;
    const file = paths.get(name);
    if (!file) throw new Error(`the kernel ${path} lacks the module ${name}; use linux-image-cloud-amd64`);
    const data = readModule(join(modulesDir, 'kernel', file), busybox);
    const [, dependencies = ''] = /\0depends=([\w,-]*)\0/.exec(Buffer.from(data).toString('latin1')) ?? [];
    for (const dependency of dependencies.split(',').filter(Boolean)) add(toName(dependency));
    modules.set(name, data);
  };
  REQUIRED_MODULES.forEach(add);
  return modules;
}

function readModule(path: string, busybox: string): Uint8Array {
  if (path.endsWith('.xz'))
    return execFileSync(busybox, ['xzcat', path], { maxBuffer: MAX_MODULE_SIZE, timeout: MINUTE });
  return path.endsWith('.zst') ? decompress(readFileSync(path), MAX_MODULE_SIZE) : readFileSync(path);
}
