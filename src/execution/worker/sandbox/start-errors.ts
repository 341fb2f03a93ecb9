import { Code, invalidArgument, KilnError, quote } from '../../../lib/errors.ts';
import type { SandboxSettings } from '../../../protocol/sandbox-settings.ts';

/** Failures to start a program that are the action's own fault, with the C library's message for each. */
const MESSAGES: Readonly<Record<string, string>> = {
  ENOENT: 'No such file or directory',
  ENOTDIR: 'Not a directory',
  EACCES: 'Permission denied',
  ENOEXEC: 'Exec format error',
  ELOOP: 'Too many levels of symbolic links',
  ENAMETOOLONG: 'File name too long',
};

/**
 * Explains the error with which `execve` failed, such as `ENOENT`, or returns undefined if the action is not at fault.
 * `whereToLook` is added to the message for a missing program.
 */
export function explainStartError(program: string, errno: string, whereToLook?: string): KilnError | undefined {
  const field = 'command.arguments';
  if (errno === 'E2BIG') {
    return invalidArgument(field, "they are too long for the worker's operating system; use a param file");
  }
  const hint = errno === 'ENOENT' && whereToLook ? ` (${whereToLook})` : '';
  return errno in MESSAGES
    ? invalidArgument(field, `cannot run ${quote(program)}: ${MESSAGES[errno]}${hint}`)
    : undefined;
}

/** Refuses an action that asks for another user or group, in a sandbox that cannot change them. */
export function assertRunsAsWorker({ uid, gid }: SandboxSettings, description: string): void {
  if (uid !== undefined && uid !== process.getuid?.()) throw unsupportedError(`unixUID=${uid}`, description);
  if (gid !== undefined && gid !== process.getgid?.()) throw unsupportedError(`unixGID=${gid}`, description);
}

/** Says that an action needs something which the worker's sandbox, with this description, cannot give. */
export function unsupportedError(need: string, description: string): KilnError {
  return new KilnError(
    Code.FAILED_PRECONDITION,
    `${need} needs a worker with bubblewrap and user namespaces, and on this one ${description}`,
  );
}
