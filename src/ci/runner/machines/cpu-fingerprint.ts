import { hash } from 'node:crypto';
import { readFileSync } from 'node:fs';

/**
 * Hashes the CPU's architecture and feature flags. A snapshot can be resumed only where they match, because a restored
 * process keeps using the instructions that it detected at startup.
 */
export function computeCpuFingerprint(): string {
  const [features = ''] = /^(?:flags|Features)\s*:.*/m.exec(readFileSync('/proc/cpuinfo', 'utf8')) ?? [];
  return hash('sha256', `${process.arch} ${features}`);
}
