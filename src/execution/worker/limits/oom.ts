import { findKernelField, readKernelFile } from '../../../lib/linux/kernel-files.ts';
import { findOwnCgroup } from './cgroup-mounts.ts';

/**
 * Returns how many processes the kernel's OOM killer has killed. The kernel does not say why a given process died, so
 * callers compare this count before and after an action.
 */
export type OomCounter = () => number;

/** Counts OOM kills in the worker's own cgroup (v1 or v2) if possible, and on the whole machine otherwise. */
export function createSystemOomCounter(): OomCounter {
  const version1 = findOwnCgroup('memory');
  const version2 = findOwnCgroup();
  const sources = [version1 && `${version1}/memory.oom_control`, version2 && `${version2}/memory.events`];
  const source = sources.find((path) => path && readKernelFile(path).includes('oom_kill ')) ?? '/proc/vmstat';
  return () => findKernelField(readKernelFile(source), 'oom_kill');
}
