import { invalidArgument, type KilnError, quote } from '../../../lib/errors.ts';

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
