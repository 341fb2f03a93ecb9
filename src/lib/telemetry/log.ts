import pino from 'pino';
import { MiB } from '../units.ts';
import type { LogLevel } from './levels.ts';

export type Logger = pino.Logger;

type LineListener = (line: string) => void;

/** Past this, lines that the reader of stderr has not taken are lost. */
const MAX_BUFFERED_BYTES = 4 * MiB;

const listenersByLogger = new WeakMap<Logger, Set<LineListener>>();

/** Logs to stderr: lines for a person on a terminal, JSON otherwise. */
export function createLogger(level: LogLevel, destination: pino.DestinationStream = createStderrDestination()): Logger {
  const listeners = new Set<LineListener>([(line) => destination.write(line)]);
  const log = pino(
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

/** Passes on each line of JSON that `log`, which `createLogger` made, or a child of it writes. */
export function tapLog(log: Logger, listener: LineListener): Disposable {
  listenersByLogger.get(log)?.add(listener);
  return { [Symbol.dispose]: () => void listenersByLogger.get(log)?.delete(listener) };
}

function createStderrDestination(): pino.DestinationStream {
  const { stderr } = process;
  // A closed pipe or a full disk loses log lines; it must not end the process.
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
