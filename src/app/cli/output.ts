import type { Writable } from 'node:stream';
import { hasErrno } from '../../lib/errors.ts';

/**
 * Keeps write errors on stdout and stderr from crashing the process, which may be a server. A closed pipe, as with
 * `kiln ... | head`, is ignored. Any other error on stdout is reported at exit, with a nonzero exit code.
 */
export function handleOutputErrors(): void {
  let failure: Error | undefined;
  process.stderr.on('error', () => {});
  process.stdout.on('error', (error) => {
    if (!hasErrno(error, 'EPIPE', 'ERR_STREAM_DESTROYED')) failure ??= error;
  });
  process.once('exit', () => {
    if (!failure) return;
    printNotice(`kiln: cannot write the output: ${failure.message}`);
    process.exitCode ||= 1;
  });
}

/** Prints a line to stdout, which is reserved for results. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** Prints a line of progress, advice or an error to stderr. */
export function printNotice(text: string): void {
  process.stderr.write(`${text}\n`);
}

/** Prints a command's result: `value` as JSON with `--json`, and otherwise `text`. */
export function printResult({ json }: { json?: boolean }, value: unknown, text: string): void {
  print(json ? JSON.stringify(value) : text);
}

/** Writes with back-pressure: resolves once the data is flushed or the write has failed. It never rejects. */
export function writeOutput(destination: Writable, data: Uint8Array | string): Promise<void> {
  return new Promise((resolve) => destination.write(data, () => resolve()));
}

/** Aligns cells in columns. Control characters are escaped, because a cell may hold untrusted text. */
export function formatTable(cells: readonly (readonly string[])[], indent = ''): string {
  const rows = cells.map((row) => row.map(escapeControlChars));
  const widths: number[] = [];
  for (const row of rows)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  const formatRow = (row: readonly string[]): string =>
    row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => indent + formatRow(row).trimEnd()).join('\n');
}

/** Replaces control characters with `\xNN`, so that untrusted text cannot send escape sequences to the terminal. */
export function escapeControlChars(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
