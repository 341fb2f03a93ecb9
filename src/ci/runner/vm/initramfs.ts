import { constants, readFileSync } from 'node:fs';
import { type GuestKernel, readBootModules } from './guest-kernel.ts';
import { createInitScript, RUN_COMMAND_SCRIPT, SUDO_SCRIPT } from './guest-scripts.ts';
import { assembleWakeProgram } from './wake-program.ts';

/**
 * Builds the archive that a guest's kernel unpacks as its first root: BusyBox, the modules that it needs to boot, and
 * Kiln's scripts. The same inputs give the same bytes on every host.
 */
export function buildInitramfs(kernel: GuestKernel, busybox: string): Buffer {
  const modules = readBootModules(kernel, busybox);
  const files = {
    init: createInitScript([...modules.keys()]),
    'bin/busybox': readFileSync(busybox),
    'kiln/run-command': RUN_COMMAND_SCRIPT,
    'kiln/sudo': SUDO_SCRIPT,
    'kiln/wake': assembleWakeProgram(),
    ...Object.fromEntries([...modules].map(([name, data]) => [`modules/${name}.ko`, data])),
  };
  const directories = ['bin', 'dev', 'kiln', 'modules', 'proc', 'sbin', 'sys'];
  const entries = [
    ...directories.map((name) => ({ name, type: constants.S_IFDIR, data: '' })),
    ...Object.entries(files).map(([name, data]) => ({ name, type: constants.S_IFREG, data })),
    { name: 'TRAILER!!!', type: 0, data: '' },
  ];
  return Buffer.concat(
    entries.flatMap(({ name, type, data }) => encodeCpioEntry(name, type | 0o755, Buffer.from(data))),
  );
}

/** Encodes an entry in cpio's "newc" format: a header of hexadecimal fields, the name and the data. */
function encodeCpioEntry(name: string, mode: number, data: Buffer): Buffer[] {
  // The fields are the inode, mode, user, group, link count, time, size, four device numbers, name size and checksum.
  const fields = [0, mode, 0, 0, 1, 0, data.length, 0, 0, 0, 0, name.length + 1, 0];
  const header = Buffer.from(`070701${fields.map((field) => field.toString(16).padStart(8, '0')).join('')}${name}\0`);
  return [header, data].flatMap((part) => [part, Buffer.alloc(-part.length & 3)]);
}
