import { stripVTControlCharacters } from 'node:util';
import { forEachYielding } from '../../lib/async/yield.ts';
import { KiB } from '../../lib/units.ts';
import { readConsoleLog } from '../console-log.ts';
import type { BuildsDeps } from '../deps.ts';
import type { BuildRow } from '../tables.ts';

/*
 * Bazel puts some errors only in its console output. For a BUILD file with a syntax error, its events say no more than
 * "no such target".
 */

export interface LoggedError {
  /** The whole message, without `ERROR: `. */
  readonly text: string;
  /** The Starlark file that the message begins with, or empty. */
  readonly file: string;
  /** The message without that file and its line. */
  readonly detail: string;
}

/** Loading and analysis come first in a build, so their errors are near the start of its log. */
const SCANNED_BYTES = 256 * KiB;
/** Each message is compared with hundreds of others, on the serving thread. */
const MAX_MESSAGES = 300;
const MAX_LINES = 40;
const MAX_LINE_LENGTH = 2000;
const LOCATION = /^(.{0,1000}?(?:\b(?:BUILD|WORKSPACE)|\.bazel|\.bzl))(?::\d+){0,2}: /;
const REFERRER = / and referenced by '[^']*'$/;
/** Matches the further lines of a message, such as those of a traceback. */
const CONTINUATION = /^(?:\t| - |Traceback |Error(?: in \w+)?: |[.|`][-> ] )/;
/** These messages only say that an earlier error had consequences. */
const CONSEQUENCE =
  /^(?:Build did NOT|Analysis of target|Skipping '|No test targets|Couldn't start|command succeeded|package contains errors)/;

/** Returns the distinct errors that Bazel printed near the start of a build's log. */
export async function readLoggedErrors(deps: BuildsDeps, build: BuildRow): Promise<LoggedError[]> {
  const pieces: Uint8Array[] = [];
  const range = { start: 0, end: Math.min(build.console_bytes, SCANNED_BYTES) };
  for await (const piece of readConsoleLog(deps, build.id, range)) pieces.push(piece);
  const messages: string[][] = [];
  let current: string[] | undefined;
  await forEachYielding(Buffer.concat(pieces).toString().split(/\r?\n/), (written) => {
    if (!current && !written.includes('ERROR')) return;
    // On a terminal, Bazel erases its progress lines with carriage returns before it prints a message.
    const visible = written.slice(written.lastIndexOf('\r') + 1).slice(0, MAX_LINE_LENGTH);
    const line = stripVTControlCharacters(visible).trimEnd();
    if (line.startsWith('ERROR: ')) {
      current = [line.slice('ERROR: '.length)];
      messages.push(current);
    } else if (current && current.length < MAX_LINES && CONTINUATION.test(line)) current.push(line);
    else current = undefined;
  });
  const errors = new Map<string, LoggedError>();
  for (const text of new Set(messages.map((lines) => lines.join('\n')))) {
    const [location = '', file = ''] = LOCATION.exec(text) ?? [];
    const detail = text.slice(location.length);
    // Bazel reports a missing target once in its own package, and again for each target that refers to it.
    const key = detail.startsWith('no such ') ? detail.replace(REFERRER, '') : text;
    if (!errors.has(key) && !CONSEQUENCE.test(detail)) errors.set(key, { text, file, detail });
    if (errors.size === MAX_MESSAGES) break;
  }
  return [...errors.values()];
}

/** Returns whether Bazel's loading or analysis printed the error. Any program in a build can print `ERROR: ` too. */
export function isStarlarkError({ file, detail }: LoggedError): boolean {
  return detail.startsWith('Traceback ') || (file !== '' && !/^[^\n]* failed: /.test(detail));
}

/** Creates a check of whether an error repeats one of `messages`. Bazel's events and its log differ in their spaces. */
export function createDuplicateCheck(messages: readonly string[]): (error: LoggedError) => boolean {
  const squeeze = (text: string): string => text.replace(/\s+/g, ' ').trim();
  const known = [...new Set(messages.map(squeeze))].filter(Boolean);
  return ({ detail }) => {
    const text = squeeze(detail).replace(REFERRER, '');
    return known.some((message) => message.endsWith(text) || text.endsWith(message));
  };
}
