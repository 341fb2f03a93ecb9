import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { DEFAULT_LIMITS } from '../../src/app/config/limits.ts';
import { computeFactColumns, lockBuild } from '../../src/builds/build-queries.ts';
import { createSqlJournal } from '../../src/builds/requests/journals.ts';
import { expireBuilds, getStoredBuildBytes } from '../../src/builds/retention.ts';
import { BUILDS_SCHEMA } from '../../src/builds/tables.ts';
import { recordCauses } from '../../src/builds/team-causes/record.ts';
import { summarizeCauses } from '../../src/builds/team-causes/summary.ts';
import { migrate } from '../../src/lib/db/migrations.ts';
import { openPostgres } from '../../src/lib/db/postgres.ts';
import { openSqlite } from '../../src/lib/db/sqlite.ts';
import { DAY, GiB, HOUR, MINUTE } from '../../src/lib/units.ts';
import { ManualClock } from '../support/clock.ts';
import { suiteScope, tempDir, thisTest } from '../support/scope.ts';
import { recordingLog } from '../support/server.ts';
import { startPostgres } from '../support/services.ts';
import { describeWith } from '../support/tools.ts';

/** A cause of an explanation. `times` has the duration of each of its actions, by target. */
function cause(kind, changed, times, more = {}) {
  const listed = Object.entries(times).map(([target, durationMs]) => ({ target, action: target, durationMs }));
  const durationMs = listed.reduce((sum, action) => sum + action.durationMs, 0);
  return { kind, changed, summary: '', actions: listed.length, durationMs, shared: 0, certain: true, listed, ...more };
}

async function openTeam(database) {
  thisTest.defer(() => database[Symbol.asyncDispose]());
  const db = await migrate(database, BUILDS_SCHEMA);
  const clock = new ManualClock();
  const { signal } = new AbortController();
  const limits = { ...DEFAULT_LIMITS, keptBuilds: GiB };
  const deps = { db, clock, limits, journal: createSqlJournal(db), stopping: signal };
  const record = (id, revision, causes, executionLog = 'read') =>
    recordCauses(db, { id, revision }, { causes, executionLog });
  /** Adds a build that started `age` ago. Without `causes` it is not explained. */
  const add = async (id, causes, { age = 0, instances = [''], executionLog, ...facts } = {}) => {
    await db.transaction(async (tx) => {
      const row = await lockBuild(tx, id, 'ci', clock.now() - age);
      const columns = {
        ...computeFactColumns(row, facts),
        listed: 1,
        requests: 1,
        instances: JSON.stringify(instances),
      };
      await tx.query.updateTable('kiln_builds').set(columns).where('id', '=', id).execute();
    });
    if (causes) await record(id, 1, causes, executionLog);
  };
  const sum = (query = {}, canSee = () => true) =>
    summarizeCauses(
      deps,
      { since: '', kind: '', repo: '', branch: '', user: '', limit: 0, ...query },
      { canSee, signal },
    );
  const rows = async (...args) =>
    (await sum(...args)).causes.map(({ name, durationMs, actions, shared }) => [name, durationMs, actions, shared]);
  return { deps, add, record, sum, rows };
}

function describeSums(open) {
  test('one change is one row across builds, with its users, dates and costliest builds', async () => {
    const { deps, add, sum } = await open();
    const now = deps.clock.now();
    await add('old', [cause('env', ['PATH'], { a: 900 })], { user: 'ana', age: 8 * DAY });
    await add('b1', [cause('env', ['PATH'], { a: 10, b: 20 })], { user: 'ana', age: 2 * DAY });
    await add('b2', [cause('env', ['PATH', 'TZ'], { c: 100 })], { user: 'ben', branch: 'fix', age: HOUR });
    await add('b3', [cause('env', ['PATH'], { a: 40 }, { certain: false })], { user: 'ana', age: MINUTE });
    const report = await sum();
    expect(report).toMatchObject({ from: now - 7 * DAY, builds: 3, causeCount: 2, unexplained: 0, notes: [] });
    expect(report.causes).toMatchObject([
      {
        ...{ kind: 'env', name: 'PATH', durationMs: 120, actions: 4, shared: 1, builds: 3, isAvoidable: true },
        ...{ uncertainBuilds: 1, uncertainMs: 40, firstSeenAt: now - 2 * DAY, lastSeenAt: now - MINUTE },
        hint: expect.stringContaining('--incompatible_strict_action_env'),
        users: [
          { user: 'ana', durationMs: 70, builds: 2 },
          { user: 'ben', durationMs: 50, builds: 1 },
        ],
        costliestBuilds: [{ id: 'b2', user: 'ben', branch: 'fix', target: 'c' }, { id: 'b3' }, { id: 'b1' }],
      },
      { name: 'TZ', durationMs: 50, hint: expect.not.stringContaining('strict') },
    ]);
    expect((await sum({ since: '1d' })).causes[0]).toMatchObject({ durationMs: 90, builds: 2 });
  });

  test("an argument's values are one row, in which an action counts once", async () => {
    const { add, record, rows } = await open();
    const causes = [
      cause('argument', ['-DTIME=1'], { a: 10, link: 100 }, { shared: 1 }),
      cause('argument', ['-DTIME=2'], { b: 20, link: 100 }, { shared: 1 }),
    ];
    await add('b1', causes);
    expect(await rows()).toEqual([['-DTIME', 130, 3, 1]]);
    // If the actions are not all listed, the second cause's time is prorated.
    await record('b1', 2, [causes[0], { ...causes[1], listed: [] }]);
    expect(await rows()).toEqual([['-DTIME', 170, 3, 1]]);
  });

  test('filters select builds and kinds, and a hidden build leaves no trace', async () => {
    const { add, sum, rows } = await open();
    const edit = cause('input', ['a.h'], { a: 50 });
    await add('b1', [edit, cause('env', ['CC'], { b: 5 })], { user: 'ana', branch: 'main', repo: 'git@x:Acme/app' });
    await add('b2', [edit], { branch: 'fix' });
    const seen = await sum();
    const hidden = { instances: ['', 'closed'], user: 'spy', branch: 'secret', age: DAY, executionLog: 'needed' };
    await add('h1', [edit, cause('input', ['secret.h'], { a: 1 })], hidden);
    await add('h2', undefined, hidden);
    expect(await sum({}, (instance) => instance === '')).toEqual(seen);
    expect(seen.choices).toEqual({ repo: ['git@x:Acme/app'], branch: ['fix', 'main'], user: ['ana', 'ci'] });
    expect(await rows({ kind: 'avoidable' })).toEqual([['CC', 5, 1, 0]]);
    expect(await rows({ kind: 'input', limit: 1 })).toEqual([['a.h', 150, 3, 0]]);
    expect(await rows({ repo: 'acme/APP', kind: 'input' })).toEqual([['a.h', 50, 1, 0]]);
    for (const query of [{ branch: 'fix' }, { user: 'ci' }]) {
      expect(await sum(query)).toMatchObject({ builds: 1, unexplained: 0, causes: [{ name: 'a.h', durationMs: 50 }] });
    }
  });

  test('the notes say what the sums leave out', async () => {
    const { add, sum } = await open();
    const files = Array.from({ length: 60 }, (_, n) => cause('input', [`${n}\0\ud800.h`], { a: 100 }));
    await add('rebase', [...files, cause('env', ['CC'], { b: 1 })], { age: 2 * DAY, executionLog: 'absent' });
    await add('no-log', [], { executionLog: 'needed' });
    await add('running');
    const report = await sum({ limit: 1000 });
    expect(report).toMatchObject({ builds: 2, withoutLog: 2, neededLog: 1, unexplained: 1, causeCount: 50 });
    expect(report.causes.at(-1).name).toBe('CC');
    expect(report.notes).toEqual([
      'The oldest build that is kept started only 2d ago.',
      'This leaves out 1 build still running or not explained.',
      expect.stringMatching(
        /^2 builds had no execution log, which left a cause unknown in 1\. .*--execution_log_compact_file/,
      ),
      expect.stringMatching(/^1 build had over 50 causes/),
    ]);
    expect((await sum({ since: '31d' })).notes[0]).toMatch(/^Builds are kept for only 30d/);
  });

  test("a build's costs are replaced by a later revision's, are counted as its bytes, and expire with it", async () => {
    const { deps, add, record, rows } = await open();
    const first = [cause('input', ['a.h'], { a: 5 })];
    await add('b1', first);
    const bytes = await getStoredBuildBytes(deps);
    expect(bytes).toBeGreaterThan(0);
    await Promise.all([1, 2, 2].map((revision) => record('b1', revision, [cause('input', ['b.h'], { a: 7 })])));
    await record('b1', 1, first);
    expect(await rows()).toEqual([['b.h', 7, 1, 0]]);
    expect(await getStoredBuildBytes(deps)).toBe(bytes);
    deps.clock.advance(31 * DAY);
    await expireBuilds(deps);
    await record('b1', 3, first);
    expect(await rows({ since: '365d' })).toEqual([]);
  });

  test('builds that started together are each counted once, over several pages', async () => {
    const { deps, add, rows } = await open();
    await add('b', [cause('input', ['a.h'], { a: 1 })]);
    const row = await deps.db.query.selectFrom('kiln_build_causes').selectAll().executeTakeFirst();
    const copies = Array.from({ length: 2100 }, (_, n) => ({ ...row, build: `b${n}` }));
    await deps.db.transaction(({ query }) => query.insertInto('kiln_build_causes').values(copies).execute());
    expect(await rows()).toEqual([['a.h', 2101, 2101, 0]]);
  });
}

describe('on SQLite', () => describeSums(async () => openTeam(await openSqlite(join(tempDir(), 'builds.sqlite')))));

describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
  const scope = suiteScope();
  const pool = {
    poolSize: 1,
    maxConnections: 4,
    connectTimeoutMs: MINUTE,
    poolTimeoutMs: MINUTE,
    lockTimeoutMs: MINUTE,
  };
  let postgres;
  beforeAll(async () => {
    postgres = await startPostgres(scope);
  });
  describeSums(async () => openTeam(openPostgres({ ...pool, url: await postgres.newDatabase() }, recordingLog().log)));
});
