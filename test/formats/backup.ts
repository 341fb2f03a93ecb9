import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { restore, run } from '../app/backup/helpers.ts';
import { allRows } from '../support/builds.ts';
import { answersOf } from './answers.ts';
import { beginRun } from './begin-run.ts';
import { SECRET } from './sample.ts';

/* Since format 7, each set has the file that `kiln backup` wrote of its data folder. */

export async function saveBackup({ flags }, path) {
  expect(await run('backup', ...flags, path)).toMatchObject({ code: 0, stderr: '' });
}

/** Checks that a restore gives the same answers, but for what it always changes: it ends sessions, and is recorded. */
export async function expectBackupRestores({ place: { dataDir }, names, answers, serve }, path) {
  // The restore moves the databases away itself. Without them it would purge every result.
  for (const name of readdirSync(dataDir).filter((name) => /\.sqlite-(key|requests)$/.test(name)))
    rmSync(join(dataDir, name), { recursive: true });
  const restored = await restore(readFileSync(path), dataDir, { keepsQueue: true });
  const { access, ...unchanged } = answers;
  expect(restored).toMatchObject({ endedSessions: access.sessions.length, replacedDir: expect.any(String) });

  const server = await serve();
  const { key } = names;
  expect(await answersOf(server, { ...names, access: undefined })).toMatchObject(unchanged);
  const auditLog = await allRows(server, '/audit-log', { key });
  expect(auditLog).toMatchObject([{ action: 'backup.restore' }, ...access.auditLog]);
  const { assignment } = await beginRun(server.connect({ credentials: { token: key } }));
  expect(assignment.secrets).toEqual({ DEPLOY: SECRET });
}
