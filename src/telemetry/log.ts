import pino from 'pino';
import type { LogLevel } from './levels.ts';

export type Logger = pino.Logger;

/** Logs to stderr: lines for a person on a terminal, JSON otherwise. */
export function createLogger(level: LogLevel, destination: pino.DestinationStream = standardError()): Logger {
  return pino(
    { level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    destination,
  );
}

function standardError(): pino.DestinationStream {
  // A closed pipe or a full disk loses log lines; it must not end the process.
  if (process.stderr.listenerCount('error') === 0) process.stderr.on('error', () => {});
  return { write: (line) => process.stderr.write(process.stderr.isTTY ? forPeople(line) : line) };
}

function forPeople(line: string): string {
  const { time, level, msg, err, ...fields } = JSON.parse(line);
  const pairs = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  const cause = err ? `: ${err.message}` : '';
  return `${new Date(time).toLocaleTimeString('en-GB')} ${level.padEnd(5)} ${msg}${cause}${pairs.join('')}\n`;
}
