import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Code, KilnError } from '../errors.ts';
import { DIST_URL } from '../threads/shared-thread.ts';
import { formatDuration } from '../units.ts';

const PROGRAM = fileURLToPath(new URL('lib/db/sqlite-vacuum-main.js', DIST_URL));

export interface VacuumOptions {
  /** The path of a new file. With this, the database is only read, and its compacted copy is written there. */
  readonly into?: string;
  /** Where SQLite keeps its temporary files. */
  readonly tempDir: string;
  readonly timeoutMs: number;
  readonly signal: AbortSignal;
}

/** Runs SQLite's VACUUM in a child process, because a thread cannot be stopped inside a statement. */
export function runVacuum(path: string, { into, tempDir, timeoutMs, signal }: VacuumOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    const env = { ...process.env, SQLITE_TMPDIR: tempDir };
    const options = { env, signal, timeout: timeoutMs, killSignal: 'SIGKILL' } as const;
    execFile(process.execPath, [PROGRAM, path, ...(into ? [into] : [])], options, (error, _, stderr) => {
      if (!error) return resolve();
      const reason = error.killed ? `it took over ${formatDuration(timeoutMs)}, a fixed limit` : stderr.trim();
      reject(new KilnError(Code.UNAVAILABLE, reason || error.message, { cause: error }));
    });
  });
}
