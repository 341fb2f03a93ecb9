import { join } from 'node:path';
import { create, toBinary } from '@bufbuild/protobuf';
import { sql } from 'kysely';
import { describe, expect, test } from 'vitest';
import { computeFactColumns, lockBuild } from '../../src/builds/build-queries.ts';
import { listBuilds, listCommitBuilds } from '../../src/builds/list/list-builds.ts';
import { addFilterColumns } from '../../src/builds/list/migration.ts';
import { completeOlderBuild } from '../../src/builds/list/older-builds.ts';
import { normalizeRepo } from '../../src/builds/list/repo-name.ts';
import { BUILDS_SCHEMA } from '../../src/builds/tables.ts';
import { migrate } from '../../src/lib/db/migrations.ts';
import { openSqlite } from '../../src/lib/db/sqlite.ts';
import { DAY, MINUTE } from '../../src/lib/units.ts';
import { BuildEventSchema } from '../../src/protocol/proto/build-events.ts';
import { bazelEvent, EventStream, finished, publish, started } from '../support/build-events.ts';
import { allRows, api, apiRequest } from '../support/builds.ts';
import { ManualClock } from '../support/clock.ts';
import { onEachDatabase } from '../support/databases.ts';
import { tempDir, thisTest } from '../support/scope.ts';
import { testServer } from '../support/server.ts';

const metadata = (values) =>
  bazelEvent('buildMetadata', { metadata: Object.entries(values).map(([key, value]) => ({ key, value })) });
const environment = (values) =>
  bazelEvent('unstructuredCommandLine', {
    args: Object.entries(values).map((pair) => `--client_env=${pair.join('=')}`),
  });

test.each([
  [
    'acme/app',
    'Acme/App',
    'git@github.com:acme/app.git',
    'https://<REDACTED>@github.com/acme/app.git/',
    'github.com/acme/app',
  ],
  ['git.corp/a/b', 'ssh://git@git.corp:2222/a/b.git', 'https://git.corp:8443/a/b', 'git.corp:8443/a/b', 'git.corp:a/b'],
  ['local:dir', 'local:dir'],
])('%s is one repository under all of its addresses', (name, ...addresses) => {
  for (const address of [name, ...addresses]) expect(normalizeRepo(address), address).toBe(name);
});

onEachDatabase((startServer) => {
  test('the list is filtered by exact terms, words, every state and dates', async () => {
    const clock = new ManualClock();
    const server = await startServer({ clock });
    const find = async (params) => (await allRows(server, '/builds', params)).map(({ id }) => id).join('');
    const pattern = bazelEvent('progress', {}, { pattern: { pattern: ['//pkg:target', 'lib:parser', '//main:all'] } });
    const ana = { USER: 'ana', HOST: 'laptop', BRANCH_NAME: 'main', COMMIT_SHA: 'abc123' };
    const github = { CI: 'true', GITHUB_REPOSITORY: 'acme/app', GITHUB_REF_NAME: 'main-2', GITHUB_SHA: '0abc12' };
    const builds = {
      a: [started('test'), metadata({ ...ana, REPO_URL: 'git@github.com:acme/app.git' }), finished()],
      b: [started(), pattern, environment({ ...github, GITHUB_ACTOR: 'anatole' }), finished(1)],
      c: [started(), environment({ CI: 'false' }), metadata({ USER: 'Ada "A" L' }), finished(8)],
      d: [started(), metadata({ ROLE: 'CI' })],
      e: [
        started(),
        environment({ ...github, GITHUB_SERVER_URL: 'https://git.corp' }),
        metadata({ ROLE: 'dev' }),
        finished(),
      ],
    };
    const times = {};
    for (const [id, events] of Object.entries(builds)) {
      clock.advance(1000);
      times[id] = new Date(clock.now()).toISOString();
      await publish(server, id, events);
    }
    clock.advance(1000);
    const gone = new EventStream(server, 'f');
    await gone.send([started(), metadata({ PARENT_INVOCATION_ID: 'run' })]);
    gone.vanish();
    clock.advance(1000);
    await new EventStream(server, 'g').send([started()]);
    await expect.poll(() => find({ state: 'disconnected' })).toBe('f');

    const states = { running: 'g', succeeded: 'ea', failed: 'b', cancelled: 'c', ended: 'd' };
    for (const [state, ids] of Object.entries(states)) expect(await find({ state }), state).toBe(ids);
    const searches = {
      main: 'eba',
      'branch:main': 'a',
      'branch:main branch:main-2': 'eba',
      'branch:""': 'gfdc',
      'user:ana': 'a',
      'user:ana@laptop': 'a',
      'ANA@laptop': 'a',
      'user:"Ada \\"A\\" L"': 'c',
      'commit:ABC': 'a',
      'repo:https://github.com/acme/app': 'ba',
      'repo:git.corp/acme/app': 'e',
      'role:ci': 'fdb',
      'role:developer main': 'ea',
      'host:laptop command:test kind:build': 'a',
      'kind:run': '',
      '//pkg:target': 'b',
      'lib:parser': 'b',
      'branch:%': '',
    };
    for (const [search, ids] of Object.entries(searches)) expect(await find({ search }), search).toBe(ids);
    expect(await find({ from: times.b, to: times.d })).toBe('cb');

    expect(await api(server, '/builds', { search: 'main ana' })).toMatchObject({
      suggestions: [
        { name: 'branch', value: 'main' },
        { name: 'user', value: 'ana' },
      ],
    });
    expect((await api(server, '/builds', { search: 'brnch:main' })).notes).toEqual([
      expect.stringContaining('There is no term "brnch:"'),
    ]);
    expect((await api(server, '/builds', { search: 'lib:parser' })).notes).toBeUndefined();
    for (const [params, message] of [
      [{ search: 'branch: main' }, 'branch: needs a value'],
      [{ search: 'role:robot' }, 'role: takes ci or developer'],
      [{ state: 'lost' }, 'cancelled, disconnected, ended'],
      [{ from: '2027-02-30' }, 'is not a date'],
      [{ from: '2027-02-02', to: '2027-02-01' }, 'ends before it begins'],
    ])
      expect(await apiRequest(server, '/builds', params)).toMatchObject({
        status: 400,
        text: expect.stringContaining(message),
      });
  });
});

test("the account in Bazel's workspace status does not replace a build's user, but a script's user does", async () => {
  const server = await testServer();
  const item = Object.entries({ BUILD_USER: 'runner', GIT_BRANCH: 'HEAD' }).map(([key, value]) => ({ key, value }));
  const status = bazelEvent('workspaceStatus', { item });
  const scripted = bazelEvent('workspaceStatus', { item: [{ key: 'BUILD_USER', value: 'cy' }] });
  const start = bazelEvent('started', { command: 'build', user: 'runner' });
  const github = environment({ GITHUB_ACTOR: 'ana', USER: 'runner' });
  const explicit = metadata({ BUILD_USER: 'bo', GIT_BRANCH: 'topic' });
  const builds = [
    [[github], { user: 'ana' }],
    [[github, status], { user: 'ana', branch: 'HEAD' }],
    [[github, status, start, github], { user: 'ana' }],
    [[explicit, github, status], { user: 'bo', branch: 'topic' }],
    [[github, status, explicit], { user: 'bo', branch: 'topic' }],
    [[status], { user: 'runner' }],
    [[github, scripted], { user: 'cy' }],
    [[scripted, github], { user: 'cy' }],
    [[explicit, scripted], { user: 'bo' }],
  ];
  for (const [index, [events, facts]] of builds.entries()) {
    await publish(server, `b${index}`, [start, ...events]);
    expect((await api(server, `/builds/b${index}`)).facts, `b${index}`).toMatchObject(facts);
  }
});

describe('with rows that are stored directly', () => {
  const open = async (migrations) => {
    const database = await openSqlite(join(tempDir(), 'builds.sqlite'));
    thisTest.defer(() => database[Symbol.asyncDispose]());
    return migrate(database, { ...BUILDS_SCHEMA, migrations });
  };

  test('a search that runs out of time gives a cursor, and one that does not reaches the oldest build', async () => {
    const db = await open(BUILDS_SCHEMA.migrations);
    const row = await db.transaction((tx) => lockBuild(tx, 'unlisted', '', 0));
    const columns = Object.keys(row);
    const values = {
      id: sql`'b' || n`,
      created_at: sql`n / 3`,
      listed: 1,
      source_commit: sql`case when n <= 60 then 'old' else '' end`,
      search: sql`case n when 1 then 'rare' else '' end`,
    };
    await db.transaction(({ query }) =>
      sql`with recursive numbers (n) as (select 1 union all select n + 1 from numbers where n < 11000)
        insert into kiln_builds (${sql.raw(columns.join())})
        select ${sql.join(columns.map((column) => values[column] ?? row[column]))} from numbers`.execute(query),
    );
    const search = (clock, after = '') =>
      listBuilds({ db, clock }, { search: 'rare', state: '', from: '', to: '', after }, () => true);
    expect(await search(new ManualClock())).toMatchObject({ rows: [{ id: 'b1' }], next: undefined });
    let now = DAY;
    const hurried = { now: () => (now += MINUTE) };
    const first = await search(hurried);
    expect(first).toEqual({ rows: [], next: expect.any(String) });
    expect(await search(hurried, first.next)).toMatchObject({ rows: [{ id: 'b1' }], next: undefined });

    // The builds of a commit are found at once, however old they are.
    const ofCommit = (after) => listCommitBuilds({ db, clock: hurried }, { commit: 'old', after }, () => true);
    const { rows, next } = await ofCommit('');
    expect([rows.length, (await ofCommit(next)).rows.length]).toEqual([50, 10]);
  });

  test('builds from before the filters get their repository, host, command and role', async () => {
    const { migrations } = BUILDS_SCHEMA;
    const template = await (await open(migrations)).transaction((tx) => lockBuild(tx, 'x', '', 0));
    const db = await open(migrations.slice(0, migrations.indexOf(addFilterColumns)));
    const { rows: known } = await sql`select name from pragma_table_info('kiln_builds')`.execute(db.query);
    const facts = {
      laptop: { repo: 'git@github.com:Acme/app.git', host: 'mac', command: 'test' },
      role: { metadata: [['ROLE', 'CI']] },
      variables: {},
    };
    const data = toBinary(BuildEventSchema, create(BuildEventSchema, environment({ BUILDKITE: '<REDACTED>' })));
    await db.transaction(async ({ query }) => {
      for (const [id, value] of Object.entries(facts)) {
        const row = { ...template, ...computeFactColumns(template, value), id };
        await query
          .insertInto('kiln_builds')
          .values(Object.fromEntries(known.map(({ name }) => [name, row[name]])))
          .execute();
      }
      await query
        .insertInto('kiln_build_events')
        .values({ build: 'variables', stream: 's', sequence: 3, data })
        .execute();
    });
    await migrate(db, BUILDS_SCHEMA);
    const read = () => db.query.selectFrom('kiln_builds').selectAll().orderBy('id').execute();
    const recovered = [];
    for (const build of await read()) recovered.push(await completeOlderBuild(db, build));
    expect(recovered).toEqual(await read());
    expect(await read()).toMatchObject([
      { source_repo: 'acme/app', client_host: 'mac', command_name: 'test', is_ci: 0 },
      { id: 'role', is_ci: 1 },
      { id: 'variables', is_ci: 1 },
    ]);
  });
});
