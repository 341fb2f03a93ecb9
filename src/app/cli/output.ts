import type { Writable } from 'node:stream';
import { hasErrno } from '../../lib/errors.ts';

/** A reader that has seen enough, such as `head`, is no failure. Any other loss of output is, but stops no server. */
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

/** Results go to stdout. */
export function print(text: string): void {
  process.stdout.write(`${text}\n`);
}

/** Progress and remarks go to stderr. */
export function printNotice(text: string): void {
  process.stderr.write(`${text}\n`);
}

/** A command's result, for a program or for a person. */
export function printResult({ json }: { json?: boolean }, value: unknown, text: string): void {
  print(json ? JSON.stringify(value) : text);
}

/** Resolves once the reader has taken the data, or is gone. */
export function writeOutput(destination: Writable, data: Uint8Array | string): Promise<void> {
  return new Promise((resolve) => destination.write(data, () => resolve()));
}

/** A cell may be someone else's text, so its control characters are shown and not sent to the terminal. */
export function formatTable(given: readonly (readonly string[])[], indent = ''): string {
  const rows = given.map((row) => row.map(escapeControlChars));
  const widths: number[] = [];
  for (const row of rows)
    for (const [column, cell] of row.entries()) widths[column] = Math.max(widths[column] ?? 0, cell.length);
  const line = (row: readonly string[]): string =>
    row.map((cell, column) => cell.padEnd(widths[column] ?? 0)).join('  ');
  return rows.map((row) => indent + line(row).trimEnd()).join('\n');
}

export function escapeControlChars(text: string): string {
  return text.replace(/\p{Cc}/gu, (character) => `\\x${character.charCodeAt(0).toString(16).padStart(2, '0')}`);
}
