import { fstatSync, readSync } from 'node:fs';
import { openDescriptor } from '../../../lib/fs/files.ts';
import { MiB } from '../../../lib/units.ts';
import type { ActionDirectory } from '../action-directories.ts';

/**
 * A command can tell a shared input from its own copy in two ways, and these are the messages that result. An
 * unprivileged overlay refuses to rename a directory of a lower layer, with EXDEV. And a shared file's ctime changes
 * when another layer links to it, which GNU tar takes for an edit.
 */
const SYMPTOMS = /cross-device link|\bEXDEV\b|file changed as we read it/i;
const MAX_SEARCHED_BYTES = MiB;

/** Whether the end of a failed command's output suggests that it would succeed with its own copy of every input. */
export function mayHaveFailedFromSharing({ stdout, stderr }: ActionDirectory): boolean {
  return [stderr, stdout].some((path) => SYMPTOMS.test(readTail(path)));
}

function readTail(path: string): string {
  using file = openDescriptor(path, 'r');
  const { size } = fstatSync(file.fd);
  const tail = Buffer.alloc(Math.min(size, MAX_SEARCHED_BYTES));
  readSync(file.fd, tail, 0, tail.length, size - tail.length);
  return tail.toString('latin1');
}
