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
];
const REQUIRED_DEVICES = ['/dev/fuse', '/dev/loop-control', '/dev/net/tun'];

/** What this host plainly lacks for snapshots. Only a trial shows that they work. */
export function findMissingRequirements(): string | undefined {
  if (process.platform !== 'linux') return 'that needs Linux';
  if (process.getuid?.() !== 0) return 'that needs root';
  const missing = [
    ...REQUIRED_PROGRAMS.filter((name) => !findProgram(name)),
    ...REQUIRED_DEVICES.filter((path) => !existsSync(path)),
  ];
  return missing.length > 0 ? `it lacks ${missing.join(', ')}` : undefined;
}

/** A saved process goes on using whichever instructions it found when it began. */
export function computeCpuFingerprint(): string {
  const [features = ''] = /^(?:flags|Features)\s*:.*/m.exec(readFileSync('/proc/cpuinfo', 'utf8')) ?? [];
  return hash('sha256', `${process.arch} ${features}`);
}
