import { hash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { findProgram } from '../../../lib/fs/files.ts';

const REQUIRED_PROGRAMS = [
  'runc',
  'criu',
  'nbdfuse',
  'fusermount3',
  'slirp4netns',
  'mkfs.ext4',
  'ip',
  'unshare',
  'nsenter',
  'setpriv',
];
const REQUIRED_DEVICES = ['/dev/fuse', '/dev/loop-control', '/dev/net/tun'];

/**
 * Describes what this host lacks for taking snapshots of containers, if anything. A host that lacks nothing may still
 * fail, so `ContainerDriver.open` also tries a checkpoint and a restore.
 */
export function findMissingRequirements(): string | undefined {
  if (process.platform !== 'linux') return 'Linux is required';
  if (process.getuid?.() !== 0) return 'root is required';
  const missing = [
    ...REQUIRED_PROGRAMS.filter((name) => !findProgram(name)),
    ...REQUIRED_DEVICES.filter((path) => !existsSync(path)),
  ];
  return missing.length > 0 ? `this host lacks ${missing.join(', ')}` : undefined;
}

/**
 * Hashes the CPU's architecture and feature flags. A snapshot can be resumed only where they match, because a restored
 * process keeps using the instructions that it detected at startup.
 */
export function computeCpuFingerprint(): string {
  const [features = ''] = /^(?:flags|Features)\s*:.*/m.exec(readFileSync('/proc/cpuinfo', 'utf8')) ?? [];
  return hash('sha256', `${process.arch} ${features}`);
}
