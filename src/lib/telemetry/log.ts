import pino from 'pino';
import { MiB } from '../units.ts';
import type { LogLevel } from './levels.ts';

export type Logger = pino.Logger;

type LineListener = (line: string) => void;

/** Log lines are dropped while more than this many bytes are waiting for the reader of stderr. */
const MAX_BUFFERED_BYTES = 4 * MiB;

const listenersByLogger = new WeakMap<Logger, Set<LineListener>>();

/** Creates a logger. By default it writes to stderr: readable lines on a terminal, and JSON otherwise. */
export function createLogger(level: LogLevel, destination: pino.DestinationStream = createStderrDestination()): Logger {
  const listeners = new Set<LineListener>([(line) => destination.write(line)]);
  const log = pino(
    // `base: undefined` leaves out pino's `pid` and `hostname`, and the formatter writes each level by name.
    { level, base: undefined, timestamp: pino.stdTimeFunctions.isoTime, formatters: { level: (level) => ({ level }) } },
    {
      write(line) {
        for (const listener of listeners) listener(line);
      },
    },
  );
  listenersByLogger.set(log, listeners);
  return log;
}

/** Calls `listener` with each JSON line that `log` or a child of it writes. `log` must come from `createLogger`. */
export function tapLog(log: Logger, listener: LineListener): Disposable {
  listenersByLogger.get(log)?.add(listener);
  return { [Symbol.dispose]: () => void listenersByLogger.get(log)?.delete(listener) };
}

function createStderrDestination(): pino.DestinationStream {
  const { stderr } = process;
  // A closed pipe or a full disk loses log lines, but must not end the process.
  if (stderr.listenerCount('error') === 0) stderr.on('error', () => {});
  return {
    write: (line) =>
      stderr.writableLength < MAX_BUFFERED_BYTES && stderr.write(stderr.isTTY ? formatForTerminal(line) : line),
  };
}

function formatForTerminal(line: string): string {
  const { time, level, msg, err, ...fields } = JSON.parse(line);
  const pairs = Object.entries(fields).map(([key, value]) => ` ${key}=${JSON.stringify(value)}`);
  const cause = err ? `: ${err.message}` : '';
  return `${new Date(time).toLocaleTimeString('en-GB')} ${level.padEnd(5)} ${msg}${cause}${pairs.join('')}\n`;
}
